"""The table of solvers, and which of them computes each compartment."""

from functools import cache
from importlib import import_module

from spinprint.inputs.errors import InputError
from spinprint.solvers.base import Compartment, Task
from spinprint.substrates.base import Substrate

# A job imports only its own solver.
SOLVERS = {
    "mcf": "mcf.task.Mcf",
    "pde": "pde.task.Pde",
    "walk": "walk.task.MonteCarlo",
}
# For each `simulation.method`, its solvers. The first that applies is taken. `auto` is `pde`
# for some shapes and `hybrid` for the others.
METHODS = {
    "hybrid": ("mcf", "walk"),
    "monte_carlo": ("walk",),
    "pde": ("mcf", "pde"),
}


@cache
def solver_named(name: str) -> type[Task]:
    module, _, task = SOLVERS[name].rpartition(".")
    return getattr(import_module(f"spinprint.solvers.{module}"), task)


def choose(substrate: Substrate, method: str) -> list[tuple[type[Task], Compartment]]:
    """A solver for each compartment of an entry."""
    solvers = [solver_named(name) for name in METHODS[method]]
    chosen = {}
    for inside in substrate.compartments:
        if not (able := [solver for solver in solvers if solver.applies(substrate, inside)]):
            raise InputError(
                f"simulation.method: pde does not cover {substrate.kind}, which needs walkers. It "
                "covers hexagonal, square, gamma and cylinder_list. Use method: auto."
            )
        chosen[inside] = able[0]
    alone = sum(not solver.exact for solver in chosen.values()) == 1
    return [(solver, Compartment(substrate, inside, alone)) for inside, solver in chosen.items()]


def method_of(solvers: set[str]) -> str:
    """The index's name for the way in which an entry was computed."""
    if "pde" in solvers:
        return "pde"
    return "monte_carlo" if solvers == {"walk"} else "hybrid"
