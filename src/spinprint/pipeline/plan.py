"""Which tasks a set of entries needs under one protocol, and where each entry finds its own."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from math import frexp
from typing import Any

import numpy as np

from spinprint.dictionary.index import symmetry_of
from spinprint.dictionary.turning import Turning
from spinprint.hybrid import Need, Signals, Simulation, combine, walk_of, walked_sides
from spinprint.pipeline.tasks import Exact, Walked
from spinprint.protocols import Protocol
from spinprint.solvers.walk.accuracy import result_type
from spinprint.solvers.walk.readout import Scaling
from spinprint.substrates.base import Parameters, Substrate

# What one task may hold: pores or readings; those times measurements; those times profiles.
MOST_MEMBERS = 1024
MOST_SIGNALS = 2**19
MOST_MOMENTS = 2048


def frozen(parameters: Parameters | None) -> tuple[tuple[str, Any], ...]:
    return tuple(sorted((parameters or {}).items()))


@dataclass(frozen=True)
class _Pores:
    """Pores are batched by band of radius: a solve is quicker than a job's start-up."""

    kind: str
    source: Hashable
    band: int
    turned: bool


@dataclass(frozen=True)
class _Shape:
    outline: Hashable
    need: Need
    turned: bool


class Needs:
    """What each compartment of each entry needs, under any protocol."""

    def __init__(self, substrates: list[Substrate], settings: Simulation, seed: int) -> None:
        self.substrates, self.settings, self.seed = substrates, settings, seed
        # Each family's distinct members, and the compartments (2 × entry + side) that use them.
        self.families: dict[Any, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
        for entry, substrate in enumerate(substrates):
            walked, turned = (
                walked_sides(substrate, settings.method),
                symmetry_of(substrate) != "none",
            )
            for inside in substrate.compartments:
                users = self._users(substrate, inside, walked, turned)
                users.append(2 * entry + (not inside))

    def _users(
        self, substrate: Substrate, inside: bool, walked: tuple[bool, ...], turned: bool
    ) -> list[int]:
        if inside in walked:
            need, scaling = walk_of(substrate, inside, alone=len(walked) == 1)
            return self.families[_Shape(frozen(substrate.unit_geometry()), need, turned)][scaling]
        pore = substrate.pore() or {}
        band = frexp(pore.get("radius_um", 0))[1] // 4  # 0.5 to 8 µm is one
        family = _Pores(pore["kind"], frozen(substrate.source()), band, turned)
        return self.families[family][frozen(pore)]


class Plan:
    def __init__(self, needs: Needs, protocol: Protocol, turning: Turning | None = None) -> None:
        """With `turning`, entries that have an axis are also measured at its nodes."""
        self.needs, self.protocol, self.turning = needs, protocol, turning
        self.extended = turning.extended if turning else protocol
        self.tasks: list[Exact | Walked] = []
        # Entry × compartment: the task, or −1, and the row of its result.
        self._task, self._row = np.full((2, len(needs.substrates), 2), -1)
        for family, members in needs.families.items():
            for task, batch in self._tasks(family, members):
                for row, member in enumerate(batch):
                    self._task.flat[members[member]] = len(self.tasks)
                    self._row.flat[members[member]] = row
                self.tasks.append(task)

    def _tasks(
        self, family: _Pores | _Shape, members: dict[Any, list[int]]
    ) -> Iterator[tuple[Exact | Walked, list[Any]]]:
        needs = self.needs
        protocol = self.extended if family.turned else self.protocol
        size = min(MOST_MEMBERS, MOST_SIGNALS // len(protocol))
        if isinstance(family, _Pores):
            for batch in _batches(sorted(members, key=repr), size):
                yield Exact([dict(pore) for pore in batch], protocol), batch
            return
        substrate = needs.substrates[next(iter(members.values()))[0] // 2]
        size = min(size, MOST_MOMENTS // len(protocol.profiles))
        common = (protocol, len(self.protocol), needs.settings, needs.seed)
        for batch in _batches(sorted(members, key=_longest_first), size):
            yield Walked(substrate, family.need, batch, *common), batch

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
        return combine(self.needs.substrates[entries], fractions[entries], parts, self.extended)


def _longest_first(scaling: Scaling) -> tuple[float, bool, Scaling]:
    return -scaling.pace, scaling.lossy, scaling


def _batches(members: list[Any], size: int) -> list[list[Any]]:
    size = max(size, 1)
    return [members[at : at + size] for at in range(0, len(members), size)]
