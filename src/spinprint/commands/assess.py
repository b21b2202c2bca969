"""`spinprint assess`: say which parameters a protocol measures, and draw them."""

from pathlib import Path
from typing import Any

from spinprint.commands.progress import progress
from spinprint.dictionary.reader import open_dictionary
from spinprint.experiments.assessment import recover, tabulate
from spinprint.inputs.errors import InputError
from spinprint.model.equation import Equation
from spinprint.report import assessment
from spinprint.voxel_model import VoxelModel


def model_in_words(equation: Equation) -> str:
    options = equation.options
    added = ["free water"] * options.csf + [f"the pool {name}" for name in options.pools]
    return f"model {options.model}" + f" with {' and '.join(added)}" * bool(added)


def assess(
    dictionary: Path,
    out: Path,
    count: int,
    snr: float,
    seed: int,
    threads: int | None,
    **model: Any,
) -> str:
    """Write the page, and return the text for the terminal. `model` is for `VoxelModel`."""
    if out.suffix.lower() not in (".html", ".htm"):
        if out.is_file():
            raise InputError(f"{out}: the page's name should end in .html, or be a folder's")
        out = out / "assess.html"
    if out.is_dir():
        raise InputError(f"{out} is a folder; give the page another name")
    equation = VoxelModel(open_dictionary(dictionary), **model)._equation
    with progress("assess", count) as advance:
        recoveries = recover(equation, snr, count, seed, threads, advance)
    about = (
        f"The {len(equation.water)} measurements of {equation.gradients.source} at an SNR of "
        f"{snr:g}, judged on {count:,} voxels of {model_in_words(equation)} from {dictionary}."
    )
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(assessment.render(about, recoveries), "utf-8", errors="replace")
    numbers = tabulate(recoveries).rename_axis(None).to_string(float_format="{:.3g}".format)
    words = [assessment.sentence(name, recovery) for name, recovery in recoveries.items()]
    return "\n".join([about, "", numbers, "", *words, "", f"page written to {out}"])
