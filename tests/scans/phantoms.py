"""Small scans of sticks in a hindered space, and the checks run on them."""

import nibabel as nib
import numpy as np

from spinprint.commands.setup import noise_level
from spinprint.protocols.directions import spread
from spinprint.scans.checks import check_signals
from spinprint.scans.scan import open_scan

AFFINE = np.diag([-2.0, 2, 2.5, 1])


def random_axes(rng, *shape):
    return (vectors := rng.normal(size=(*shape, 3))) / np.linalg.norm(vectors, axis=-1)[..., None]


def acquisition(shells=(1000, 2000, 3000), count=30, b0_every=10):
    """One shell after the other, with a b0 first and then before every so many volumes."""
    axes = spread(count * len(shells))
    axes = np.concatenate([axes[k :: len(shells)] for k in range(len(shells))])
    b0 = np.arange(0, len(axes), b0_every)
    return np.insert(np.repeat(1.0 * np.array(shells), count), b0, 0), np.insert(axes, b0, 0, 0)


def tissue(axes, table, fraction=0.55, water=0.0):
    """x × y × z × volume, with a b0 of 1000."""
    b, square = table[0] * 1e-3, (axes @ table[1].T) ** 2
    hindered = np.exp(-b * (0.9 + 1.1 * square))
    signal = fraction * np.exp(-2 * b * square) + (1 - fraction) * hindered
    water = np.asarray(water)[..., None]
    return 1000 * ((1 - water) * signal + water * np.exp(-3 * b))


def rician(signals, sigma, rng):
    return np.hypot(
        signals + rng.normal(0, sigma, signals.shape), rng.normal(0, sigma, signals.shape)
    )


def phantom(table, seed=0, grid=(8, 7, 4), sigma=25.0, **contents):
    rng = np.random.default_rng(seed)
    return rician(tissue(random_axes(rng, *grid), table, **contents), sigma, rng)


def save(path, values, affine=AFFINE):
    nib.Nifti1Image(np.asarray(values, "f4"), affine).to_filename(path)
    return path


def save_table(stem, table):
    np.savetxt(f"{stem}.bval", table[0][None], "%g")
    np.savetxt(f"{stem}.bvec", table[1].T, "%.8f")


def checked(folder, signals, table, group=None, affine=AFFINE, **files):
    """`group` numbers the echo times. Without it they are not known, as in `spinprint check`."""
    dwi = save(folder / "dwi.nii", signals, affine)
    scan = open_scan(dwi, bval=table[0], bvec=table[1], **files)
    scan.unpack(folder)
    gradients = scan.table.take(scan.kept)
    noise = noise_level(gradients, 0 * scan.kept if group is None else group)
    return check_signals(scan, gradients, group, noise)


def kinds(result):
    return [finding.kind for finding in result.findings]


def winding_bundles(table, seed=0, grid=(30, 30, 10)):
    """Arcs of fibres in random planes, in tissue without direction."""
    rng = np.random.default_rng(seed)
    points = np.moveaxis(np.indices(grid), 0, -1) * np.abs(np.diag(AFFINE)[:3])
    signals = np.broadcast_to(1000 * np.exp(-0.8e-3 * table[0]), (*grid, len(table[0]))).copy()
    for normal in random_axes(rng, 25):
        away = points - rng.uniform(0, points.max(axis=(0, 1, 2)))
        tangent = np.cross(normal, away)
        radius = np.linalg.norm(tangent, axis=-1)
        inside = np.hypot(radius - rng.uniform(12, 40), away @ normal) < 3.5
        signals[inside] = tissue(tangent[inside] / radius[inside, None], table)
    return rician(signals, 25, rng)
