# Packed cells whose membranes leak, under pulsed and oscillating gradients.
output: results/tumour
protocols:
  pulsed: {shells_s_mm2: [0, 500, 1500], directions: 6, small_delta_ms: 12, big_delta_ms: 50}
  oscillating: {sequence: ogse, shells_s_mm2: [0, 300], directions: 6, frequency_hz: 50}
substrates:
  cells:
    kind: spheres
    shape: 25
    scale_um: 0.3
    fraction: 0.5
    count: 200
    permeability_um_ms: [0, 0.02]
    diffusivity_um2_ms: 1.5
simulation: {method: auto, standard_error: 0.005}

# docs/waveforms.md compares these options with others.
fit_defaults: {model: powder, noise: rician}

# fit:
#   protocol: [pulsed, oscillating] # fitted together, with one file each
#   sigma: 20 # the noise level, which these few measurements cannot give
#   subjects:
#     sub-01: {dwi: [pulsed.nii.gz, oscillating.nii.gz], mask: mask.nii.gz}
