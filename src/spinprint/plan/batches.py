"""Share a build's jobs out among batches, so that small jobs do not each pay to start a process.

Each job keeps its own result file, so how jobs are batched never affects what is reused. A batch's
output, as Snakemake sees it, is a receipt that lists its jobs.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from math import ceil
from pathlib import Path

from spinprint.plan.job import PRODUCTS, Batch, Job, Name
from spinprint.plan.paths import Paths
from spinprint.plan.records import digest, read_record

# The range of work in a batch. Below it start-up dominates, and above it cores idle at the end.
LEAST_BATCH_S, MOST_BATCH_S = 3.0, 30.0
# Snakemake's planning is quadratic in its number of jobs, so in a large build batches grow.
MOST_BATCHES = 500


def batch_seconds(jobs: list[Job], cores: int | None) -> float:
    """The work to put in each batch. `cores` is None on a cluster."""
    total = sum(job.work_s for job in jobs)
    wanted = total / cores if cores else MOST_BATCH_S
    return max(min(wanted, MOST_BATCH_S), LEAST_BATCH_S, total / MOST_BATCHES)


def _runs_alone(job: Job, seconds: float) -> bool:
    # A job that may turn out to be long needs threads of its own.
    divided = job.work.get("parts", 1) > 1
    return divided or job.work_s >= seconds or (job.guessed and job.threaded)


def _pack(jobs: list[Job], seconds: float) -> Iterator[list[Job]]:
    """Cut jobs into lists with about equal work, each of at most about `seconds`."""
    alike = defaultdict(list)
    for job in jobs:
        if _runs_alone(job, seconds):
            yield [job]
        else:
            alike[job.stage, job.gpu].append(job)
    for members in alike.values():
        total = sum(job.work_s for job in members)
        share, done = total / ceil(total / seconds), 0.0
        lists = defaultdict(list)
        # Jobs on one geometry stay together, so that a batch waits for few and loads each once.
        for job in sorted(members, key=lambda job: job.after):
            lists[int((done + job.work_s / 2) / share)].append(job)
            done += job.work_s
        yield from lists.values()


class Batches:
    """The batches of a build: those that have run, and new ones for the jobs that have not."""

    def __init__(
        self,
        jobs: dict[Name, Job],
        pending: list[Job],
        paths: Paths,
        cores: int | None,
        forces: Callable[[str], bool] | None = None,
    ) -> None:
        """`forces` is given if Snakemake was asked to repeat any job, and tells which stages."""
        self._paths = paths
        self.by_name: dict[Name, Batch] = {}
        self.pending: set[Name] = set()
        self.void_receipts: list[Path] = []  # they list a job whose result has since been lost
        self._home: dict[Name, Name] = {}  # each job's batch
        to_run = {job.id for job in pending}
        for name, members in self._receipts(jobs, to_run):
            self._add(name, members)
        # A finished job has no receipt if its batch was killed, or held jobs of another config.
        loose = [
            job
            for job in jobs.values()
            if job.stage not in PRODUCTS
            and (job.id in to_run or (job.id not in self._home and forces and forces(job.stage)))
        ]
        for members in _pack(loose, batch_seconds(loose, cores)):
            self.pending.add(self._add(self._new_name(members), members))
        for job in jobs.values():
            if job.stage in PRODUCTS:
                self._add(job.name, [job])
        self.pending |= {name for name in to_run if name[0] in PRODUCTS}
        for key, batch in self.by_name.items():
            read = (name for job in batch.jobs for name in job.after)
            after = dict.fromkeys(self._home[name] for name in read if name in self._home)
            self.by_name[key] = replace(batch, after=list(after), again=bool(forces))

    def _receipts(
        self, jobs: dict[Name, Job], to_run: set[Name]
    ) -> Iterator[tuple[str, list[Job]]]:
        """The finished batches whose jobs all belong to this build."""
        for stage in dict.fromkeys(stage for stage, _ in jobs if stage not in PRODUCTS):
            for path in sorted(self._paths.receipt(stage).parent.glob("[!.]*.json")):
                receipt = read_record(path)
                names = [(stage, name) for name in receipt["jobs"]] if receipt else []
                if not names or to_run.intersection(names):
                    self.void_receipts.append(path)
                elif all(name in jobs and name not in self._home for name in names):
                    yield path.stem, [jobs[name] for name in names]

    def _new_name(self, jobs: list[Job]) -> str:
        """A name without a receipt, or Snakemake would take the batch for finished."""
        names = (digest([attempt, [job.name for job in jobs]]) for attempt in count())
        return next(n for n in names if not self._paths.receipt(jobs[0].stage, n).exists())

    def _add(self, name: str, jobs: list[Job]) -> Name:
        batch = Batch(name, jobs, [])
        self.by_name[batch.id] = batch
        self._home |= dict.fromkeys((job.id for job in jobs), batch.id)
        return batch.id

    def to_run(self) -> list[Batch]:
        return [batch for name, batch in self.by_name.items() if name in self.pending]
