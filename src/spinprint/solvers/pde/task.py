"""The Bloch-Torrey equation as a solver. One model of a shape serves all its scales."""

import logging
from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property
from math import hypot, inf
from typing import Any, Self

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.solvers.base import (
    BASE_MB,
    START_S,
    Compartment,
    Cost,
    Task,
    describe,
    frozen,
    result_type,
)
from spinprint.solvers.choice import solver_named
from spinprint.solvers.pde.cell import Cell, Unsolved
from spinprint.solvers.pde.cost import Size, shape_cost
from spinprint.solvers.pde.water import Water
from spinprint.substrates.base import Morphometry, Substrate

log = logging.getLogger("spinprint")

KINDS = ("hexagonal", "square", "gamma", "cylinder_list")
# A lattice is solved in less time than a job takes to start, so those on one side of this fraction
# share their jobs.
MIDDLE_FRACTION = 0.55
# Under `auto`, walkers take over once the solver has spent this many times their estimate.
PATIENCE = 2


def water_of(substrate: Substrate) -> Water:
    outer = substrate.diffusivity(False)
    sealed = substrate.length_unit(False), outer, substrate.relaxivity_um_ms or 0.0
    if not substrate.permeability_um_ms:
        return Water(*sealed)
    rates = substrate.relaxation_rate(False), substrate.relaxation_rate(True)
    return Water(*sealed, substrate.permeability_um_ms, substrate.diffusivity(True) / outer, *rates)


class Pde(Task):
    solver = "pde"

    @classmethod
    def applies(cls, substrate: Substrate, inside: bool) -> bool:
        return substrate.kind in KINDS and (substrate.permeable or not inside)

    @classmethod
    def family_and_member(cls, compartment: Compartment) -> tuple[Hashable, Hashable]:
        substrate = compartment.substrate
        shape = substrate.unit_geometry()
        batch = frozen(substrate.source()) or shape["fraction"] < MIDDLE_FRACTION
        member = frozen(shape), water_of(substrate), compartment.inside
        return (substrate.kind, batch, substrate.permeable), member

    @classmethod
    def order(cls, member: Any) -> Any:
        return member

    @property
    def label(self) -> str:
        if len(self.shapes) > 1:
            return f"{len(self.shapes)} × {self.substrate.kind}"
        return describe(self.substrate.unit_geometry())

    @cached_property
    def shapes(self) -> list[Self]:
        """This task cut by shape, in its order."""
        groups = defaultdict(list)
        for compartment in self.compartments:
            groups[frozen(compartment.substrate.unit_geometry())].append(compartment)
        return [type(self)(g, self.protocol, self.settings, self.seed) for g in groups.values()]

    @cached_property
    def waters(self) -> list[Water]:
        return sorted({water_of(compartment.substrate) for compartment in self.compartments})

    def key(self) -> dict[str, Any]:
        members = [(dict(shape), *water, inside) for shape, water, inside in self.members]
        key = {"members": list(map(list, members)), "bound": self.settings.standard_error}
        if self.settings.method == "pde":
            return key
        return key | {"seed": self.seed, "sheaths": [c.substrate.sheath for c in self.compartments]}

    def cost(self, morphometry: Morphometry) -> Cost:
        costs = []
        for shape in self.shapes:
            try:
                costs.append(shape.own_cost(morphometry))
            except Unsolved as reason:
                shape._refuse(reason)
                costs.append(shape.walk_cost(morphometry))
        seconds = START_S + sum(cost.seconds for cost in costs)
        results_mb = round(3e-5 * len(self.compartments) * len(self.protocol))
        return Cost(seconds, max(cost.memory_mb for cost in costs) + results_mb)

    def own_cost(self, morphometry: Morphometry) -> Cost:
        """Of one shape."""
        found = self._morphometry(morphometry)
        radius = found["mean_radius_um"] / self.substrate.length_unit(False)
        size = Size(found.get("elements", 1), radius, found["fraction"], "elements" not in found)
        return shape_cost(size, self.waters, self.protocol, self.settings.standard_error)

    def walk_cost(self, morphometry: Morphometry) -> Cost:
        """Of one shape, without the jobs' starts. Infinite, if walkers refuse it."""
        found = self._morphometry(morphometry)
        try:
            costs = [walk.cost(walk.substrate.at_own_scale(found)) for walk, _ in self._walks()]
        except InputError:
            return Cost(inf, BASE_MB)
        return Cost(sum(c.seconds - START_S for c in costs), max(c.memory_mb for c in costs))

    def _morphometry(self, given: Morphometry) -> Morphometry:
        substrate = self.substrate
        if not substrate.source_keys:
            return substrate.morphometry(None)
        # A list's box says too little of its count, and on that a refusal or a choice may hang.
        if "file" in substrate.source_keys and given == substrate.estimated_morphometry():
            return self._listed
        return given

    @cached_property
    def _listed(self) -> Morphometry:
        return self.substrate.morphometry(self.substrate.build(self.seed))

    def _walks(self) -> list[tuple[Task, list[int]]]:
        """The walks that would take one shape's place, each with the rows that it gives."""
        walker, families = solver_named("walk"), defaultdict(list)
        for row, compartment in enumerate(self.compartments):
            family, member = walker.family_and_member(compartment)
            families[family].append((walker.order(member), row))
        # A job of this rule is given no GPU.
        settings = self.settings.model_copy(update={"backend": "cpu"})
        size, walks = max(walker.most_members(self.protocol), 1), []
        for members in families.values():
            rows = [row for _, row in sorted(members)]
            for batch in (rows[at : at + size] for at in range(0, len(rows), size)):
                compartments = [self.compartments[row] for row in batch]
                walks.append((walker(compartments, self.protocol, settings, self.seed), batch))
        return walks

    def _refuse(self, reason: Unsolved) -> None:
        if self.settings.method == "pde":
            raise InputError(
                f"{self.label}: method pde cannot reach a standard_error of "
                f"{self.settings.standard_error:g}: {reason}. With method auto, walkers take over."
            ) from None

    def run(self, built: Any, morphometry: Morphometry, threads: int | None) -> np.ndarray:
        return np.concatenate([shape._run(built, morphometry, threads) for shape in self.shapes])

    def _run(self, built: Any, morphometry: Morphometry, threads: int | None) -> np.ndarray:
        from spinprint.solvers.pde.refine import solve  # a plan need not load SciPy

        results = np.zeros(len(self.compartments), result_type(len(self.protocol)))
        found, seconds = self._morphometry(morphometry), inf
        if self.settings.method == "auto":
            seconds = PATIENCE * (START_S + self.walk_cost(found).seconds)
        try:
            self.own_cost(found)
            cell = Cell.of(self.substrate.region(built, False))
            bound = self.settings.standard_error
            signals, errors = solve(cell, self.waters, self.protocol, bound, seconds)
        except Unsolved as reason:
            self._refuse(reason)
            log.warning("%s: walkers take over from the solver: %s", self.label, reason)
            for walk, rows in self._walks():
                results[rows] = walk.run(built, found, threads)
            return results
        if self.substrate.permeable:
            # The two sides' errors will be added as independent ones, which these are not.
            errors /= hypot(found["fraction"], 1 - found["fraction"])
        place = {water: at for at, water in enumerate(self.waters)}
        for row, (_, water, inside) in enumerate(self.members):
            results["signal"][row] = signals[place[water], int(inside)]
            results["error"][row] = errors[place[water]]
        return results
