"""Write report.html."""

import json

from spinprint.dictionary.reader import open_dictionary
from spinprint.jobs.writing import write_bytes
from spinprint.plan.finished import report_ending
from spinprint.plan.job import Job
from spinprint.plan.paths import Paths
from spinprint.report import render


def report(job: Job, paths: Paths, threads: int) -> None:
    dictionary = open_dictionary(paths.output)
    seconds = json.loads(paths.result(*job.after[0]).read_bytes())["seconds"]
    page = render(dictionary, seconds) + report_ending(dictionary.attrs["build"])
    write_bytes(paths.result(*job.id), page.encode())
