import numpy as np

def relax(
    moves: np.ndarray,
    edges: np.ndarray,
    fibres: np.ndarray,
    spheres: np.ndarray,
    box: float,
    cos2: float,
    stiffness: float,
    steps: int,
    tolerance: float,
) -> tuple[float, float, int]:
    """Lower the energy by changing `moves` (control point × 3) in place.

    `edges` (control point × 3) lead from each control point at rest to the next. A row of `fibres`
    holds the numbers of control points and of spheres, the population's axis, the radius, and the
    tension, bending, curvature and stiffness of energy.hpp's Fibre. A row of `spheres` holds the
    centre at rest, the spline's parameter, the radius, the weight and the kin of its Sphere.

    Gives the deepest overlap as a share of the two radii, the contacts' energy and the steps taken.
    """
