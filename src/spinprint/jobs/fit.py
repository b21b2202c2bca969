"""Fit one subject's scan."""

from spinprint.commands.fit import fit_scan
from spinprint.dictionary.reader import open_dictionary
from spinprint.inputs.errors import InputError
from spinprint.jobs.writing import write_json
from spinprint.plan.digests import Digests
from spinprint.plan.job import Job
from spinprint.plan.paths import Paths


def fit(job: Job, paths: Paths, threads: int) -> None:
    work, result, dictionary = job.work, paths.result(*job.id), open_dictionary(paths.output)
    if dictionary.attrs["build"] != work["build"]:
        raise InputError(f"a later build has taken over {paths.output}")
    # Hashed first, so that a file that changes meanwhile is fitted again by the next run.
    inputs = Digests(paths.digests).of_all(work["files"])
    record = fit_scan(dictionary, out=result.parent, threads=threads, **work["arguments"])
    write_json(
        result,
        record | {"build": work["build"], "key": work["key"], "input_sha256": inputs},
        indent=2,
    )
