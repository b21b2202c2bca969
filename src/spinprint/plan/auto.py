"""`method: auto`: for each shape, the solver or walkers, whichever is estimated to cost less."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from math import inf
from typing import NamedTuple

from spinprint.protocols import Protocol
from spinprint.solvers.base import START_S, Compartment, frozen
from spinprint.solvers.pde.cell import Unsolved
from spinprint.solvers.pde.task import Pde
from spinprint.solvers.settings import Simulation
from spinprint.substrates.base import Substrate


class Choice(NamedTuple):
    solved: set[int]  # entries
    saved_s: float  # beside `hybrid`


def choose_shapes(
    substrates: list[Substrate], protocols: Iterable[Protocol], settings: Simulation, seed: int
) -> Choice:
    """One choice holds for all protocols. `walkers` and `time_steps` ask for walks."""
    if settings.method not in ("auto", "hybrid") or settings.walkers or settings.time_steps:
        return Choice(set(), 0)
    entries: dict[Hashable, list[int]] = defaultdict(list)
    members: dict[Hashable, dict[Hashable, Compartment]] = defaultdict(dict)
    for entry, substrate in enumerate(substrates):
        if Pde.applies(substrate, False):
            shape = frozen(substrate.unit_geometry()), substrate.permeable
            entries[shape].append(entry)
            for inside in (False, True)[: 1 + substrate.permeable]:
                compartment = Compartment(substrate, inside, not substrate.permeable)
                members[shape][Pde.family_and_member(compartment)[1]] = compartment
    solved, saved, protocols = set(), 0.0, list(protocols)
    for key, compartments in members.items():
        gain = sum(_gain(Pde([*compartments.values()], p, settings, seed)) for p in protocols)
        if gain > 0:
            solved.update(entries[key])
            saved += gain
    return Choice(solved, saved)


def _gain(task: Pde) -> float:
    """Where they cost the same, the solver's signal is the better one: it has no noise."""
    guess = task.substrate.estimated_morphometry()
    try:
        own = task.own_cost(guess).seconds
    except Unsolved:
        return -inf
    return task.walk_cost(guess).seconds + START_S - own
