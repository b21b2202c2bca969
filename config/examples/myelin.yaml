# Sheathed axons with a T2 for each compartment. Each fraction takes one walk, which serves every
# radius, g-ratio and T2.
output: results/myelin
protocols:
  echoes:
    shells_s_mm2: [0, 2000, 0, 2000]
    directions: 30
    small_delta_ms: 12.9
    big_delta_ms: 21.8
    echo_time_ms: [60, 60, 100, 100]
substrates:
  axons:
    kind: hexagonal
    radius_um: [2, 3, 4]
    fraction: [0.6, 0.75]
    g_ratio: [0.6, 0.7, 0.8]
    t2_intra_ms: [70, 90]
    t2_extra_ms: [50, 70]
    diffusivity_um2_ms: 2
simulation: {method: auto, standard_error: 0.003}

fit_defaults: {model: odf, noise: rician}
