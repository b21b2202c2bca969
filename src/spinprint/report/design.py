"""The page of a designed protocol."""

from collections.abc import Mapping

import numpy as np

from spinprint.experiments.assessment import Recovery
from spinprint.report.assessment import scatter
from spinprint.report.markup import document, note, table, tag

Rows = list[list[str]]


def error_of(recovery: Recovery) -> float:
    return float(recovery.statistics()[0])


def comparison(target: str, results: Mapping[str, Mapping[str, Recovery]]) -> str:
    """One sentence on the first protocol's error beside the others'."""
    (_, own), *others = ((name, error_of(each[target])) for name, each in results.items())
    # Each error is known to about 1/√voxels of itself.
    parts, noise = [], max(0.02, 2 / np.sqrt(1 + len(next(iter(results.values()))[target].true)))
    for name, error in others:
        if np.isfinite(change := own / error - 1):
            amount = f"{abs(change):.0%} {'less' if change < 0 else 'more'} than"
            parts.append(f"{amount if abs(change) >= noise else 'about as much as'} {name}")
    return f"{target} errs by {own:.3g}" + f", which is {' and '.join(parts)}" * bool(parts) + "."


def render(
    about: str,
    shells: Rows,
    errors: Rows,
    targets: list[str],
    results: Mapping[str, Mapping[str, Recovery]],
) -> str:
    """The first row of `shells` and of `errors` is its head."""
    figures = (
        tag("div", (scatter(t, each[t], name) for name, each in results.items()), class_="charts")
        for t in targets
    )
    sections = {
        "Shells": table(shells[0], shells[1:]),
        "Errors": [
            (tag("p", comparison(target, results)) for target in targets),
            table(errors[0], errors[1:]),
            note("These are RMS errors of fits to noisy signals, of the same tissues throughout."),
        ],
        "Voxels": figures,
    }
    return document("A designed protocol", "A designed protocol", note(about), sections)
