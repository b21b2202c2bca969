"""Powder averages, and the tables that rotate an entry onto any direction, from its probes."""

from collections.abc import Iterable

import numpy as np

from spinprint.dictionary.legendre import interpolation
from spinprint.dictionary.probes import (
    MOST_ROWS,
    Form,
    Probes,
    Timings,
    chebyshev_nodes,
    node_count,
)
from spinprint.dictionary.variables import Variables
from spinprint.protocols.protocol import S_MM2, Floats, Protocol

MOST_TIMINGS = 32
# The nodes reach this far past the largest b, for scans whose own b-values jitter.
HEADROOM = 1.15
PROFILE = ("entry", "compartment", "timings", "node")
DIMENSIONS = {
    "across": PROFILE,
    "along": PROFILE,
    "legendre": (*PROFILE, "order"),
    "amplitude": ("entry", "compartment", "echoes"),
}


def has_tables(timings: Timings) -> bool:
    return bool(timings.axes.max() == 1) and len(timings.groups(False)) <= MOST_TIMINGS


class Rotation:
    """One protocol's probes for each form of entry, and the tables that all forms share."""

    def __init__(self, protocol: Protocol, forms: Iterable[Form]) -> None:
        self._timings = timings = Timings(protocol)
        self.has_tables = has_tables(timings)
        reach = np.zeros(len(protocol.profiles))
        np.maximum.at(reach, timings.profile, HEADROOM * protocol.b_ms_um2)
        self.probes = {f: Probes(timings, f, reach if self.has_tables else None) for f in forms}
        if not self.has_tables:
            return
        tabled = {form: probes for form, probes in self.probes.items() if probes.tabled}
        # A timing is a profile, with an echo too if any entry's decay depends on that.
        groups = timings.groups(any(form.by_echo for form in tabled))
        self._firsts = np.array([rows[0] for rows in groups])
        profiles = timings.profile[self._firsts]
        self._timing = np.searchsorted(profiles, timings.profile).clip(max=len(groups) - 1)
        for timing, rows in enumerate(groups):
            self._timing[rows] = timing
        count = node_count(reach.max() * max(form.diffusivity_um2_ms for form in self.probes))
        self._nodes = np.array([chebyshev_nodes(top, count) for top in reach[profiles]])
        axial = [probes for form, probes in tabled.items() if form.symmetry == "axial"]
        self._orders = max((len(s.directions) for p in axial for s in p.sweeps), default=0)

    def shortfall(self, tables: bool = True) -> str | None:
        """What some entries go without, because their probes would be too many."""
        if 1 in self._timings.axes and not all(p.sweeps for p in self.probes.values()):
            lacking = "no `powder` and no rotation tables"
        elif (
            tables and self.has_tables and not all(probes.tabled for probes in self.probes.values())
        ):
            lacking = "no rotation tables"
        else:
            return None
        return (
            f"some entries get {lacking}: at these b-values, timings and echo times they would "
            f"take over {MOST_ROWS:,} further measurements. Split the protocol to have them."
        )

    def constants(self) -> Variables:
        return {
            "node_b_s_mm2": (("timings", "node"), self._nodes / S_MM2),
            "timing": (("measurement",), self._timing),
            "echo": (("measurement",), self._timings.echo),
        }

    def _blank_tables(self, entries: int) -> dict[str, np.ndarray]:
        if not self.has_tables:
            return {}
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("across", "along"), self._nodes.shape)
        shapes["amplitude"] = self._timings.echo_rows.shape
        if self._orders:
            shapes["legendre"] = (*self._nodes.shape, self._orders)
        return {name: np.full((entries, 2, *shape), np.nan, "f4") for name, shape in shapes.items()}

    def read(self, form: Form, shares: Floats, own: Floats) -> tuple[Floats, Variables]:
        """The powder average and the tables of entries of one form.

        `own` is entry × compartment × row of the form's protocol, and NaN without a compartment.
        """
        timings, probes, own = self._timings, self.probes[form], np.nan_to_num(own)
        b = timings.protocol.b_ms_um2
        powder = np.where(timings.axes == 0, np.sum(shares * own[..., : len(b)], axis=1), np.nan)
        tables = self._blank_tables(len(own))
        variables: Variables = {name: (DIMENSIONS[name], table) for name, table in tables.items()}
        if not probes.sweeps:
            return powder, variables
        unweighted, decays = probes.read(own)
        amplitude = shares * unweighted
        for sweep, decay in zip(probes.sweeps, decays, strict=True):
            weight = amplitude[..., timings.echo[sweep.rows]]
            powder[:, sweep.rows] = np.sum(weight * sweep.powder(decay, b[sweep.rows]), axis=1)
            if not probes.tabled:
                continue
            served = np.flatnonzero(np.isin(self._firsts, sweep.rows))
            nodes = self._nodes[served[0]]
            onto = interpolation(sweep.b_ms_um2, nodes)
            if form.symmetry == "axial":
                series = onto.T @ sweep.series(decay)
                tables["legendre"][:, :, served] = 0
                tables["legendre"][:, :, served, :, : series.shape[-1]] = series[:, :, None]
                continue
            if sweep.factored:
                radial, axial = (profile @ onto for profile in sweep.profiles(decay))
            else:
                radial = axial = sweep.powder(decay, nodes)
            tables["across"][:, :, served] = radial[:, :, None]
            tables["along"][:, :, served] = axial[:, :, None]
        if probes.tabled:
            tables["amplitude"][:] = amplitude
        return powder, variables
