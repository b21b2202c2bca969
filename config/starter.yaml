# A dictionary of white matter. Build it with: spinprint build THIS_FILE
# Every quantity carries its unit in its name. Paths start at the working directory.
# In spinprint's source, config/README.md lists every key, and config/examples/living-brain.yaml
# has a grid for real scans.
output: results/starter
seed: 0

# What is measured. Each protocol becomes a group of signals.zarr.
protocols:
  planned:
    shells_s_mm2: [0, 1000, 2000]
    directions: 30 # spread evenly; or a list of vectors
    small_delta_ms: 12.9
    big_delta_ms: 21.8
  # hcp: {scheme: hcp.scheme}
  # clinic: {bval: dwi.bval, bvec: dwi.bvec, small_delta_ms: 22, big_delta_ms: 35}

# The tissue. A parameter is a number, a list or a range, and every combination is an entry.
substrates:
  axons:
    kind: hexagonal
    radius_um: {from: 2, to: 6, step: 1}
    fraction: [0.5, 0.6, 0.7]
    diffusivity_um2_ms: 2
  # somas: {kind: sphere, radius_um: [4, 6, 8], diffusivity_um2_ms: 3}

simulation:
  method: auto # solves parallel axons without walkers, where that is quicker
  standard_error: 0.003 # of each signal; walkers take four times as long for half of it
  backend: auto # or cpu, gpu

# Scans to fit once the dictionary is built.
# fit:
#   protocol: clinic
#   model: dispersed # or odf, powder, parallel
#   noise: rician # for magnitude images
#   csf: true
#   subjects:
#     sub-01: {dwi: dwi.nii.gz, mask: mask.nii.gz, bval: dwi.bval, bvec: dwi.bvec}
