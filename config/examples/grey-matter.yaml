# Somas, neurites and free water at three diffusion times. No walker is needed: all are exact.
output: results/grey-matter
protocols:
  times:
    shells_s_mm2: [0, 3000, 3000, 3000]
    directions: 30
    small_delta_ms: 5
    big_delta_ms: [15, 15, 30, 60]
substrates:
  somas: {kind: sphere, radius_um: {from: 2, to: 12, step: 1}, diffusivity_um2_ms: [2, 3]}
  neurites: {kind: cylinder, radius_um: [0.5, 1], diffusivity_um2_ms: {from: 1, to: 3, step: 0.5}}
  water: {kind: free, diffusivity_um2_ms: 3}
simulation: {method: auto}
