"""One prior, learned from all the subjects of a study."""

import logging
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from spinprint.commands.scan_fitter import ScanFitter, unheard
from spinprint.dictionary.reader import Dictionary
from spinprint.fitting.prior import LEARNING_VOXELS, Prior, learn_prior
from spinprint.model.options import Options, choose_options

log = logging.getLogger("spinprint")


def learn_from_subjects(
    dictionary: Dictionary, subjects: Mapping[str, Mapping[str, Any]], scratch: Path, threads: int
) -> Prior:
    """Each subject gives as many voxels. It has the keywords of `fit_scan`, with the same options.

    Scans are unpacked one at a time, inside the folder `scratch`.
    """
    evidence, count = [], -(-LEARNING_VOXELS // len(subjects))
    for number, (name, arguments) in enumerate(subjects.items(), 1):
        files = dict(arguments)
        options = choose_options(
            dictionary, **{key: files.pop(key) for key in Options.model_fields}
        )
        protocol, repair = files.pop("protocol"), files.pop("repair")
        # Each subject's own fit gives the notices about its scan.
        with unheard(), TemporaryDirectory(prefix="prior-", dir=scratch) as folder:
            fitter = ScanFitter(dictionary, protocol, options, threads, **files)
            fitter.read(Path(folder))
            if repair:
                fitter.check(repair)
            evidence.append(fitter.evidence(count))
        log.info("%s: sampled for the prior (%d of %d subjects)", name, number, len(subjects))
    return learn_prior(fitter.equation, np.concatenate(evidence))
