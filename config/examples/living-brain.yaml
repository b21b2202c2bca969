# White matter in a living brain: random packs of axons, to be fitted with dispersion.
output: results/living-brain
protocols:
  # Give your scanner's δ and Δ, and shells that reach its largest b. Each subject's own bval and
  # bvec are used in the fit, so the directions here need not be theirs.
  scanner: {shells_s_mm2: [0, 1000, 2000, 3000], directions: 30, small_delta_ms: 10.6, big_delta_ms: 43.1}
substrates:
  axons:
    kind: gamma
    shape: 4
    scale_um: [0.15, 0.3, 0.5, 0.75] # mean radii of 0.6 to 3 µm
    fraction: {from: 0.2, to: 0.8, step: 0.1}
    count: 200
    diffusivity_um2_ms: [1.4, 1.8, 2.2, 2.6]
  somas: {kind: sphere, radius_um: {from: 2, to: 12, step: 2}, diffusivity_um2_ms: 3}
simulation: {method: auto, standard_error: 0.002}

# fit:
#   model: dispersed
#   noise: rician
#   csf: true
#   substrate: axons
#   # pools: [somas] # near grey matter, if b reaches well past 3000 s/mm²
#   subjects:
#     sub-01: {dwi: dwi.nii.gz, mask: mask.nii.gz, bval: dwi.bval, bvec: dwi.bvec}
