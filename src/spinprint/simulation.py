"""`spinprint.simulate`: the tasks of a build, run in this process."""

import logging
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from spinprint.dictionary.variables import per_measurement
from spinprint.inputs.errors import InputError
from spinprint.plan.config import expand
from spinprint.plan.tasks import Families, Plan
from spinprint.protocols import read_protocol
from spinprint.solvers.base import frozen
from spinprint.solvers.settings import Seeded
from spinprint.solvers.walk.devices import open_device, resolve_backend
from spinprint.substrates.base import Morphometry, Substrate
from spinprint.substrates.grid import Grid

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger("spinprint")
MOST_SIGNALS = 10**8


def simulate(
    substrate: dict[str, Any], protocol: dict[str, Any], **simulation: Any
) -> "xr.Dataset":
    """The signals of one substrate, or of its grid, as a protocol's group of a dictionary has them.

    The arguments are those of a config file. `simulation` takes `method`, `standard_error`,
    `backend`, `walkers` and `time_steps`, and also `seed` and `threads` (all cores if absent).
    """
    import xarray as xr
    from threadpoolctl import threadpool_limits

    settings = Seeded.parse(simulation, "simulate")
    measurements = read_protocol(protocol)
    grid = Grid(substrate, "substrate")
    if grid.size * len(measurements) > MOST_SIGNALS:
        raise InputError(
            f"substrate: {grid.size:,} entries × {len(measurements):,} measurements is more than "
            f"the {MOST_SIGNALS:,} signals that simulate holds in memory; use spinprint build"
        )
    entries = [entry for _, entry in expand({"": grid})]
    device = open_device(settings.backend, settings.threads)
    log.info("backend: %s", device.name)
    settings = settings.model_copy(update={"backend": resolve_backend(settings.backend)})
    plan = Plan(Families(entries, settings, settings.seed), measurements)
    if shortfall := plan.rotation.shortfall(tables=False):
        log.warning("protocol: %s", shortfall)
    geometries: dict[Any, tuple[Any, Morphometry]] = {}

    def geometry(entry: Substrate) -> tuple[Any, Morphometry]:
        source = frozen(entry.source())
        if not source:
            return None, entry.morphometry(None)
        if source not in geometries:
            built = entry.build(settings.seed)
            geometries[source] = built, entry.morphometry(built)
        return geometries[source]

    @cache
    def result(index: int) -> np.ndarray:
        task = plan.tasks[index]
        return task.run(*geometry(task.substrate), settings.threads)

    fractions = np.array([entry.intra_fraction(geometry(entry)[1]) for entry in entries])
    for task in plan.tasks:
        task.cost(geometry(task.substrate)[1])  # refuses work that would never end
    # One BLAS thread, as in a build's jobs: its sums then come in the same order.
    size = plan.block_entries
    with threadpool_limits(1):
        starts = range(0, len(entries), size)
        blocks = [plan.variables(slice(at, at + size), fractions, result)[0] for at in starts]
    variables = {
        name: (dimensions, np.concatenate([block[name][1] for block in blocks]))
        for name, (dimensions, _) in blocks[0].items()
    } | per_measurement(measurements)
    if lost := variables["lost_walkers"][1].max():
        log.warning("%d walkers stalled or left their compartment", lost)
    return xr.Dataset(variables, attrs={"backend": device.name})
