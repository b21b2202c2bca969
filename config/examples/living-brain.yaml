# A living brain, in white and grey matter: random packs of neurites, with one diffusivity inside
# them and another between them.
output: results/living-brain
protocols:
  # Give your scanner's δ and Δ, and shells that reach its largest b. Each subject's own bval and
  # bvec are used in the fit, so the directions here need not be theirs.
  scanner: {shells_s_mm2: [0, 1000, 2000, 3000], directions: 30, small_delta_ms: 10.6, big_delta_ms: 43.1}
substrates:
  axons:
    kind: gamma
    shape: 4
    mean_radius_um: 0.8 # a clinical scanner cannot tell radii below about 3 µm apart
    fraction: {from: 0.05, to: 0.85, step: 0.1}
    count: 200
    intra_diffusivity_um2_ms: [1.0, 1.5, 2.0, 2.5, 3.0]
    diffusivity_um2_ms: [0.3, 0.55, 0.8, 1.05, 1.3, 1.7, 2.3] # between them
  somas: {kind: sphere, radius_um: {from: 2, to: 12, step: 2}, diffusivity_um2_ms: 3}
simulation: {method: auto, standard_error: 0.002}

fit_defaults:
  model: odf
  noise: rician
  csf: true
  prior: learned
  substrate: axons
  # pools: [somas] # in grey matter, if b reaches well past 3000 s/mm²

# fit:
#   subjects:
#     sub-01: {dwi: dwi.nii.gz, mask: mask.nii.gz}
