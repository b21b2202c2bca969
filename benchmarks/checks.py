"""The checks of a scan: false alarms and misses in seeded phantoms, and their cost in a real brain.

    checks.py [phantoms] [brain DICTIONARY FOLDER]

FOLDER holds dwi.nii.gz, dwi.bval, dwi.bvec and mask.nii.gz. Times are processor time on one core.
"""

import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path
from time import process_time

import nibabel
import numpy as np
from threadpoolctl import threadpool_limits

from spinprint import open_dictionary
from spinprint.commands.scan_fitter import ScanFitter, fit_voxels
from spinprint.model.options import choose_options

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from scans.phantoms import acquisition, checked, kinds, random_axes, rician, save, tissue

PHANTOMS = 400
SHELLS = [(1000,), (1000, 2000), (1000, 2000, 3000), (300, 700, 2500), (1000, 3000, 5000)]


def faults(signals, rng):
    """Each fault's kind, the scan with it, and its gain."""
    volumes = np.arange(signals.shape[3])
    at, dropped = rng.integers(12, len(volumes) - 12), signals.copy()
    dropped[:, :, 1, at] *= 0.3
    for kind, gain in [
        ("gain_step", np.where(volumes >= at, 0.8, 1)),
        ("gain_drift", 1 - 0.1 * volumes / len(volumes)),
    ]:
        yield kind, signals * gain, gain
    yield "spoilt_volumes", signals * np.where(volumes == at, 0.4, 1), 1
    yield "dropped_slices", dropped, 1


def phantoms(folder):
    """Half have random axes, and half have one axis in each slice."""
    tried, right = Counter(), Counter()
    for seed in range(PHANTOMS):
        rng, fibres = np.random.default_rng(seed), ("random", "parallel")[seed % 2]
        b0_every = rng.choice([10, 10, 30, 1000])
        table = acquisition(SHELLS[rng.integers(5)], rng.choice([12, 30, 60]), b0_every)
        axes = random_axes(rng, 12, 12, 4)
        if fibres == "parallel":
            axes[:] = axes[:1, :1]
        clean = tissue(axes, table, rng.uniform(0.2, 0.9), rng.uniform(0, 1, (12, 12, 4)) ** 3)
        signals = rician(clean, 1000 / rng.choice([15, 30, 100]), rng)
        tried[fibres, "clean"] += 1
        right[fibres, "clean"] += not checked(folder, signals, table).findings
        if b0_every == 10 and len(table[0]) > 60:
            for kind, spoilt, gain in faults(signals, rng):
                found = checked(folder, spoilt, table, np.zeros(len(table[0]), int))
                close = np.std(np.log(found.repair.gain / gain)) < 0.015
                tried[fibres, kind] += 1
                right[fibres, kind] += kinds(found) == [kind] and close
    for key in sorted(tried):
        print(*key, f"{right[key]} of {tried[key]} right")


def brain(folder, dictionary, scan):
    d, files = open_dictionary(dictionary), {"mask": scan / "mask.nii.gz"}
    files |= {"bval": scan / "dwi.bval", "bvec": scan / "dwi.bvec"}
    options = choose_options(d, model="odf", noise="rician", csf=True, prior="flat")
    image = nibabel.load(scan / "dwi.nii.gz")
    deviation = np.random.default_rng(0).uniform(-0.06, 0.06, (*image.shape[:3], 9))
    for grad_dev in (None, save(folder / "grad_dev.nii", deviation, image.affine)):
        fitter = ScanFitter(
            d, None, options, 1, dwi=scan / "dwi.nii.gz", grad_dev=grad_dev, **files
        )
        fitter.read(folder)
        start = process_time()
        findings = fitter.check(repair=False).findings
        check_s, start = process_time() - start, process_time()
        for _, places in fitter.scan.runs():
            fit_voxels(fitter.main, fitter.scan.read(places))
        print(
            f"{fitter.scan.voxels} voxels, grad_dev {bool(grad_dev)}: {len(findings)} findings, "
            f"check {check_s:.2f} s, fit {process_time() - start:.2f} s"
        )


if __name__ == "__main__":
    logging.getLogger("spinprint").setLevel(logging.ERROR)
    words = sys.argv[1:] or ["phantoms"]
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        if "phantoms" in words:
            phantoms(Path(scratch))
        if "brain" in words:
            brain(Path(scratch), *map(Path, words[words.index("brain") + 1 :][:2]))
