"""fit.html, read as a page and as pictures."""

from base64 import b64decode
from io import BytesIO

import nibabel as nib
import numpy as np
import pytest
from fitting.closed_form import ClosedForm
from PIL import Image
from report.stored import Page
from report.test_browser import CHROMIUM, MEASURE, NAME, browse, unguarded

from spinprint.fitting import fit_scan
from spinprint.protocols.directions import spread

D = ClosedForm(radii=(2, 4, 6))
GRID = (5, 4, 3)
AXIS = np.array([0.0, 1.0, 0.0])


def fitted_page(folder, signals, affine=None, name="dwi", d=D, **options):
    affine = np.diag([2.0, 2, 3, 1]) if affine is None else affine
    nib.save(nib.Nifti1Image(signals.astype("f4"), affine), folder / f"{name}.nii")
    fit_scan(d, folder / f"{name}.nii", folder / "maps", threads=1, **options)
    return (folder / "maps" / "fit.html").read_text("utf-8")


def noisy(entries):
    signals = 1000 * D.turned(AXIS)[entries]
    return signals + np.random.default_rng(0).normal(0, 2, signals.shape)


def picture(html, label):
    (image,) = Page(html).having("alt", label)
    return np.array(Image.open(BytesIO(b64decode(image["src"].partition(",")[2]))), int)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_subjects_right_is_to_the_right(tmp_path, sign):
    entries = np.full(GRID, 4)
    entries[0] = 7  # the same radius, and the largest fraction
    html = fitted_page(tmp_path, noisy(entries), np.diag([2.0 * sign, 2, 3, 1]))
    red = picture(html, "fraction_0, axial")[..., 0]
    assert red.shape == (4, 5)
    assert set(red.argmax(axis=1)) == {0 if sign > 0 else 4}
    assert set(picture(html, "direction, axial").argmax(axis=2).ravel()) == {1}  # green
    assert Page(html).row("fraction_0")[-1] == "100%"  # 0.3 and 0.75 are the grid's ends


def test_the_poor_voxel_is_one_that_the_model_misses(tmp_path):
    signals = noisy(np.full(GRID, 5))
    signals[3, 1, 1:, 30:40] += 100
    signals[0, 0] = np.random.default_rng(1).uniform(0, 20, signals[0, 0].shape)  # background
    page = Page(fitted_page(tmp_path, signals, sigma=2))
    assert "A poor voxel at (3, 1, " in page.text
    assert "A good voxel at (0, 0, " not in page.text


def test_a_thin_scan_shows_its_own_slices_and_the_voxel_maps_first(tmp_path):
    entries = np.full((14, 12, 2), 5)
    entries[..., 1] = 7
    html = fitted_page(tmp_path, noisy(entries), np.diag([2.0, 2, -2, 1]))
    first, second = (picture(html, f"voxel_fraction, axial slice {k}") for k in (0, 1))
    assert first.shape == (12, 14, 3) and first[..., 1].max() < second[..., 1].min()
    assert "coronal" not in html
    assert html.index("<b>voxel_radius_um</b>") < html.index("<b>radius_um_0</b>")


def test_what_is_not_measured_is_marked_and_a_learned_prior_is_drawn(tmp_path):
    d = ClosedForm(radii=(0.1, 0.11, 0.12))  # far too thin to be told apart
    signals = 1000 * d.turned(AXIS)[np.full(GRID, 5)]
    signals += np.random.default_rng(0).normal(0, 20, signals.shape)
    for prior in ("flat", "learned"):
        page = Page(fitted_page(tmp_path, signals, d=d, model="dispersed", prior=prior))
        assert "only the prior" in page.row("voxel_radius_um")[3]
        assert "only the prior" not in page.row("voxel_fraction")[3]
        drawn = page.having("aria-label", "prior mass of each bin against radius_um")
        assert len(drawn) == (prior == "learned")


def test_a_direction_is_dark_where_the_tissue_has_none(tmp_path):
    signals = noisy(np.full(GRID, 5))
    signals[0] += 1000 * (np.mean([D.turned(u)[5] for u in spread(60)], 0) - D.turned(AXIS)[5])
    colours = picture(fitted_page(tmp_path, signals, model="odf"), "direction, axial")
    assert colours[:, 0].max() < 10 and colours[:, 1:, 1].min() > 200


def test_the_findings_are_on_the_page(tmp_path):
    signals = noisy(np.full(GRID, 5))
    signals[..., 2] *= 0.3
    assert "Volume 2 is spoilt" in Page(fitted_page(tmp_path, signals)).text


@pytest.mark.parametrize("model", ["parallel", "dispersed", "odf", "powder"])
@pytest.mark.parametrize("grid", [(1, 1, 1), (3, 1, 1)])
def test_every_model_has_a_page_however_small_the_scan(tmp_path, model, grid):
    page = Page(fitted_page(tmp_path, noisy(np.full(grid, 5)), model=model))
    assert page.row("model") == [model]
    assert float(page.row("fraction_0")[1]) == pytest.approx(0.45, abs=0.05)
    assert len(page.having("class", "dots")) == 6


def test_a_scan_with_nothing_to_fit_says_so(tmp_path):
    assert "0 voxels of 60 were fitted" in fitted_page(tmp_path, np.zeros((*GRID, 64)))


@pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")
def test_a_browser_draws_it_and_names_stay_text(tmp_path):
    html = fitted_page(tmp_path, noisy(np.full(GRID, 5)), name=NAME, model="dispersed")
    page, asked = browse(unguarded(html) + MEASURE, tmp_path / "profile")
    assert asked == ["/"]
    assert page.text.lstrip().startswith(f"{NAME}.nii: a spinprint fit")
    assert page.having("data-seen", f"{html.count('<img ')},6,true")
