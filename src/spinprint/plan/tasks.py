"""The tasks that a set of entries needs under one protocol, and where each entry finds its own."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from spinprint.dictionary.index import symmetry_of
from spinprint.dictionary.signals import Signals, combine
from spinprint.dictionary.turning import Turning
from spinprint.protocols import Protocol
from spinprint.solvers.base import Compartment, Task, result_type
from spinprint.solvers.choice import choose, method_of
from spinprint.solvers.settings import Simulation
from spinprint.substrates.base import Substrate


class Family(NamedTuple):
    solver: type[Task]
    key: Hashable
    rotated: bool  # its entries have rotation tables


class Member(NamedTuple):
    """Compartments that have the same signal."""

    compartment: Compartment  # the first of them
    places: list[int]  # of each: 2 × entry + side


class Families:
    """Every entry's compartments, sorted by what can be computed together."""

    def __init__(self, substrates: list[Substrate], settings: Simulation, seed: int) -> None:
        self.substrates, self.settings, self.seed = substrates, settings, seed
        self.members: dict[Family, dict[Any, Member]] = defaultdict(dict)
        self.methods: list[str] = []
        for entry, substrate in enumerate(substrates):
            chosen, rotated = choose(substrate, settings.method), symmetry_of(substrate) != "none"
            self.methods.append(method_of({solver.solver for solver, _ in chosen}))
            for solver, compartment in chosen:
                family, member = solver.family_and_member(compartment)
                members = self.members[Family(solver, family, rotated)]
                places = members.setdefault(member, Member(compartment, [])).places
                places.append(2 * entry + (not compartment.inside))


class Plan:
    def __init__(
        self, families: Families, protocol: Protocol, turning: Turning | None = None
    ) -> None:
        """With `turning`, entries that have an axis are also measured at its nodes."""
        self.substrates, self.protocol, self.turning = families.substrates, protocol, turning
        self.extended = turning.extended if turning else protocol
        self.tasks: list[Task] = []
        # Entry × compartment: the task, or −1, and the row of its result.
        self._task, self._row = np.full((2, len(self.substrates), 2), -1)
        for (solver, _, rotated), members in families.members.items():
            rows = self.extended if rotated else protocol
            ordered = [members[member] for member in sorted(members, key=solver.order)]
            size = max(solver.most_members(rows), 1)
            for at in range(0, len(ordered), size):
                batch = ordered[at : at + size]
                for row, member in enumerate(batch):
                    self._task.flat[member.places] = len(self.tasks)
                    self._row.flat[member.places] = row
                compartments = [member.compartment for member in batch]
                self.tasks.append(
                    solver(compartments, rows, len(protocol), families.settings, families.seed)
                )

    def signals(
        self, entries: slice, fractions: np.ndarray, result: Callable[[int], np.ndarray]
    ) -> Signals:
        """These entries under the extended protocol. `result(i)` is the i-th task's."""
        tasks, rows = self._task[entries], self._row[entries]
        parts = np.zeros(tasks.shape, result_type(len(self.extended)))
        parts["signal"] = np.nan
        for task in np.unique(tasks[tasks >= 0]).tolist():
            where = np.nonzero(tasks == task)
            found = result(task)[rows[where]]
            for name in ("signal", "error"):
                parts[name][where[0], where[1], : found[name].shape[1]] = found[name]
            for name in ("walkers", "paths", "time_steps", "lost"):
                parts[name][where] = found[name]
        return combine(self.substrates[entries], fractions[entries], parts, self.extended)
