"""The jobs of a config's `fit:` section."""

from collections.abc import Iterator
from typing import Any

from spinprint.plan import costs
from spinprint.plan.code import Code
from spinprint.plan.job import Job
from spinprint.plan.paths import Paths
from spinprint.plan.records import digest
from spinprint.scans.regions import REGIONS
from spinprint.scans.spec import FitSpec


def fit_jobs(
    fit: FitSpec, dictionary: Job, code: Code, entries: int, measurements: int, paths: Paths
) -> Iterator[Job]:
    """One job a subject, and one for the study's regions.

    A job runs again if its "key" or the content of its "files" changes.
    """
    for subject in fit.subjects:
        arguments = fit.arguments(subject)
        work: dict[str, Any] = {"arguments": arguments, "files": fit.files(subject)}
        work["build"] = dictionary.work["key"]
        work["key"] = digest([code, work])
        cost = costs.fit_cost(entries, measurements, arguments["dwi"])
        yield Job("fit", subject, subject, work, [dictionary.id], code, **vars(cost), threaded=True)
    if labelled := [("fit", name) for name, subject in fit.subjects.items() if subject.regions]:
        work = {"files": [str(paths.result(*name).with_name(REGIONS)) for name in labelled]}
        work["key"] = digest([code, work])
        cost = costs.dictionary_cost(len(labelled), 1)
        yield Job("regions", "study", "", work, labelled, code, **vars(cost))
