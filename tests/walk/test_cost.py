"""Estimates against the walker-steps that a walk takes. benchmarks/estimates.py has the times."""

import pytest
from physics import pgse

from spinprint.plan.tasks import Families, Plan
from spinprint.protocols import read_protocol
from spinprint.solvers.base import START_S
from spinprint.solvers.settings import Simulation
from spinprint.solvers.walk.cost import STEPS_S
from spinprint.substrates.kinds import substrate_of

LATTICE = {"radius_um": 0.5, "fraction": 0.7}
PACK = {"shape": 6, "scale_um": 0.15, "fraction": 0.65, "count": 100}


@pytest.mark.parametrize(
    ("shape", "b", "rate"),
    [
        ({"kind": "square"} | LATTICE, 2000, STEPS_S["regular"][2]),
        ({"kind": "square"} | LATTICE, 100, STEPS_S["regular"][2]),
        ({"kind": "crossing", "angle_deg": 45} | LATTICE, 2000, STEPS_S["regular"][3]),
        ({"kind": "gamma"} | PACK, 2000, STEPS_S["pack"][2]),
    ],
)
def test_the_work_is_foreseen_within_a_factor_of_two(shape, b, rate):
    entry = substrate_of(shape | {"diffusivity_um2_ms": 2})
    families = Families([entry], Simulation(backend="cpu", standard_error=0.0012), 0)
    (task,) = (t for t in Plan(families, read_protocol(pgse([b]))).tasks if t.solver == "walk")
    morphometry = entry.morphometry(built := entry.build(0))
    (walk,) = task.walks(built, morphometry, 1)
    pilot = walk.pilot()
    taken = pilot.goal * walk.clock(pilot.step).counts.sum()
    assert 0.5 < (task.cost(morphometry).seconds - START_S) * rate / taken < 2
