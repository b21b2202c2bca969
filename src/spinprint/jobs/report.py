"""Write report.html."""

import json

from spinprint.dictionary.reader import open_dictionary
from spinprint.jobs.writing import write_bytes
from spinprint.plan.job import Job
from spinprint.plan.paths import Paths
from spinprint.report import render


def report(job: Job, paths: Paths, threads: int) -> None:
    dictionary = open_dictionary(paths.output)
    seconds = json.loads(paths.result(*job.after[0]).read_bytes())["seconds"]
    page = render(dictionary, seconds)
    write_bytes(paths.result(*job.id), page.encode())
