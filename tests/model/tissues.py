"""A small dictionary of axons and cell bodies, and a scan's own gradients."""

from fitting.closed_form import table

import spinprint

TIMING = {"small_delta_ms": 12.9, "big_delta_ms": 21.8}
SHELLS = (1000, 2000, 3000)
B, DIRECTION = table(SHELLS, 20, 2)
AXONS = {"kind": "hexagonal", "radius_um": [2, 3, 4, 5], "fraction": [0.4, 0.5, 0.6, 0.7]}
SOMA = {"kind": "sphere", "radius_um": [4, 5, 6, 7, 8], "diffusivity_um2_ms": 3}
CONFIG = {
    "protocols": {"scan": {"shells_s_mm2": [0, 3000], "directions": 3} | TIMING},
    "substrates": {"axons": AXONS | {"diffusivity_um2_ms": 2}, "soma": SOMA},
}
AXON = {"radius_um": 3.4, "fraction": 0.56}
REST = {"csf_weight": 0.1, "soma_weight": 0.2, "soma_radius_um": 6.3, "m0": 700.0}


def voxel_model(d, model="dispersed", **options):
    options = {"pools": "soma", "csf": True} | options
    return spinprint.VoxelModel(d, model=model, bval=B, bvec=DIRECTION, **options)
