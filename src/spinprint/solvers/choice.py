"""The table of solvers, and which of them computes each compartment."""

from functools import cache
from importlib import import_module

from spinprint.solvers.base import Compartment, Task
from spinprint.substrates.base import Substrate

# A job imports only its own solver.
SOLVERS = {
    "mcf": "mcf.task.Mcf",
    "walk": "walk.task.MonteCarlo",
}
# For each `simulation.method`, its solvers. The first that applies is taken.
METHODS = {
    "hybrid": ("mcf", "walk"),
    "monte_carlo": ("walk",),
}


@cache
def solver_named(name: str) -> type[Task]:
    module, _, task = SOLVERS[name].rpartition(".")
    return getattr(import_module(f"spinprint.solvers.{module}"), task)


def choose(substrate: Substrate, method: str) -> list[tuple[type[Task], Compartment]]:
    """A solver for each compartment of an entry."""
    solvers = [solver_named(name) for name in METHODS[method]]
    chosen = {
        inside: next(solver for solver in solvers if solver.applies(substrate, inside))
        for inside in substrate.compartments
    }
    alone = sum(not solver.exact for solver in chosen.values()) == 1
    return [(solver, Compartment(substrate, inside, alone)) for inside, solver in chosen.items()]


def method_of(solvers: set[str]) -> str:
    """The index's name for the way in which an entry was computed."""
    return "monte_carlo" if solvers == {"walk"} else "hybrid"
