"""The means of a fit's maps in the regions of a label image, for a subject and for a study."""

from collections.abc import Mapping

import numpy as np

from spinprint.dictionary.legendre import Integers
from spinprint.inputs.errors import InputError
from spinprint.model.results import Results, Role
from spinprint.protocols.protocol import Floats
from spinprint.scans.images import Image
from spinprint.scans.tables import csv_text, read_back

REGIONS = "regions.csv"
MOST_REGIONS = 100_000


class Regions:
    """Sums by region, added a run of voxels at a time. Label 0 is no region."""

    def __init__(self, image: Image) -> None:
        """Reads all labels, to refuse an image that holds anything else."""
        self._image, labels = image, np.empty(0)
        for run in image.runs(1):
            labels = np.union1d(labels, np.nan_to_num(image.take(np.arange(run.start, run.stop))))
            # Scaled integers can miss a whole number by a little.
            odd = (np.abs(labels - labels.round()) > 1e-3) | (labels < 0) | (labels >= 2**53)
            if odd.any():
                raise InputError(
                    f"{image.path}: holds {labels[odd][0]:.6g}, but regions are labelled by whole "
                    "numbers from 1. If it was resampled, use nearest-neighbour interpolation"
                )
            if len(labels) > MOST_REGIONS + 1:
                raise InputError(f"{image.path}: has over {MOST_REGIONS:,} labels, the limit")
        self._labels = np.setdiff1d(labels.round(), [0])
        if not len(self._labels):
            raise InputError(f"{image.path}: has no label above zero")
        self._voxels = np.zeros(len(self._labels), np.int64)
        self._sums: dict[str, Floats] = {}  # for each map: the weighted values, and the weights

    def add(self, places: Integers, results: Results) -> None:
        label = np.nan_to_num(self._image.take(places)[:, 0]).round()
        counted = (label > 0) & np.isfinite(results["rmse"])
        region, count = np.searchsorted(self._labels, label[counted]), len(self._labels)
        self._voxels += np.bincount(region, minlength=count)
        for name, weight in _weights(results).items():
            values = results[name][counted].astype(float)
            known = np.isfinite(values)
            shares = weight[counted][known]
            sums = self._sums.setdefault(name, np.zeros((2, count)))
            sums[0] += np.bincount(region[known], shares * values[known], count)
            sums[1] += np.bincount(region[known], shares, count)

    def table(self) -> str:
        with np.errstate(invalid="ignore", divide="ignore"):
            means = [values / weights for values, weights in self._sums.values()]
        rows = zip(self._labels.astype(np.int64), self._voxels, *means, strict=True)
        return csv_text(["region", "voxels", *self._sums], rows)


def _weights(results: Results) -> dict[str, Floats]:
    """For each map of the whole voxel, how much each voxel counts in its mean.

    A parameter counts by the weight of the tissue or the pool that it describes, so that a voxel of
    free water adds nothing to a fraction. Weights themselves, and the fit's quality, count evenly.
    """
    variables, tissue = results.variables, results["weight"].sum(axis=1)
    pools = {
        each.pool: each.values for each in results.with_role(Role.WEIGHT).values() if each.pool
    }
    weights = {}
    for name, each in variables.items():
        if each.values.ndim == 1 and each.role is not Role.ENTRY:
            described = variables.get(each.describes or name, each)
            of_tissue = described.role is Role.PARAMETER
            weights[name] = pools.get(described.pool or "", tissue) if of_tissue else 1 + 0 * tissue
    return weights


def study_table(tables: Mapping[str, str]) -> str:
    """One table from the text of each subject's."""
    rows = [(subject, row) for subject, text in tables.items() for row in read_back(text)]
    names = list(dict.fromkeys(name for _, row in rows for name in row))
    cells = ([subject, *(row.get(name, np.nan) for name in names)] for subject, row in rows)
    return csv_text(["subject", *names], cells)
