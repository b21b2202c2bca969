"""The jobs of a config's `fit:` section."""

from collections.abc import Iterator
from typing import Any

from spinprint.plan import costs
from spinprint.plan.code import Code
from spinprint.plan.job import Job
from spinprint.plan.records import digest
from spinprint.scans.spec import FitSpec


def fit_jobs(
    fit: FitSpec, dictionary: Job, code: Code, entries: int, measurements: int
) -> Iterator[Job]:
    """One job a subject. It runs again if its "key" or the content of its "files" changes."""
    for subject in fit.subjects:
        arguments = fit.arguments(subject)
        work: dict[str, Any] = {"arguments": arguments, "files": fit.files(subject)}
        work["build"] = dictionary.work["key"]
        work["key"] = digest([code, work])
        cost = costs.fit_cost(entries, measurements, arguments["dwi"])
        yield Job("fit", subject, subject, work, [dictionary.id], code, **vars(cost), threaded=True)
