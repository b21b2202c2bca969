"""What the rules ask about their jobs: inputs, threads and resources."""

import json
import re
import shlex
import sys
from collections.abc import Callable, Mapping
from math import ceil
from pathlib import Path
from typing import Any

from snakemake.io import ancient

from spinprint.plan.digests import files_of
from spinprint.plan.job import Job, Name
from spinprint.plan.paths import DEFAULT_OUTPUT, Paths
from spinprint.workflow import internals
from spinprint.workflow.start import Run, find_settings, refusing

# A module's Snakefile is read again for each `use rule`.
_runs: dict[tuple[int, str], Run] = {}


class Rules:
    def __init__(self, workflow: Any, config: Mapping[str, Any], default_config: Path) -> None:
        self.run: Run | None = None
        self.module, self.forced = internals.is_module(workflow), internals.is_forced(workflow)
        with refusing():
            settings = find_settings(workflow, config, default_config)
            self.paths = Paths(Path(str(settings.get("output", DEFAULT_OUTPUT))))
            if internals.is_main_process(workflow):
                key = id(workflow), json.dumps(settings, default=str, skipkeys=True)
                self.run = _runs[key] = _runs.get(key) or Run(workflow, settings, self.paths)

    def stage(self, name: str) -> "Stage":
        return Stage(self, name)

    def targets(self, *stages: str) -> list[str]:
        jobs = self.run.build.jobs if self.run else {}
        return [str(self.paths.result(*job)) for job in jobs if job[0] in stages]

    def job_runner(self, wildcards: Any, threads: int) -> str:
        """-P keeps the working directory's own .py files from standing in for modules."""
        return shlex.join([sys.executable, "-P", "-m", "spinprint.jobs"])

    def started(self) -> None:
        assert self.run
        with refusing():
            self.run.start()

    def succeeded(self) -> None:
        assert self.run
        self.run.warn_of_stale_maps(in_config=True)

    def stopped(self, logs: list[str]) -> None:
        kept = "Finished work is kept, and the same command goes on from there."
        print(
            f"spinprint: the build stopped. {kept}", *(f"Log: {p}" for p in logs), file=sys.stderr
        )


class Stage:
    """The jobs of one rule. Its methods are Snakemake's input, params and resource functions.

    A params function that takes `threads` is none whose change makes Snakemake run a job again.
    """

    def __init__(self, rules: Rules, name: str) -> None:
        self._rules, self._run, self._paths, self._name = rules, rules.run, rules.paths, name
        self._only = "dictionary" if name in ("assemble", "report") else None
        self._wildcard = "subject" if name == "fit" else "job"
        job = self._only or f"{{{self._wildcard}}}"
        self.result, self.job_file, self.log, self.benchmark = (
            str(path(name, job))
            for path in (
                rules.paths.result,
                rules.paths.job,
                rules.paths.log,
                rules.paths.benchmark,
            )
        )

    def _job(self, wildcards: Any) -> Job:
        name = self._name, self._only or getattr(wildcards, self._wildcard)
        if not self._run:
            return Job.load(self._paths.job(*name))
        return self._run.job(name)

    def _inputs(self, job: Job, names: list[Name]) -> list[Any]:
        """Snakemake repeats whatever follows a job that it runs, and looks no further if it does
        not. A finished job's key already says what it was made from."""
        if not self._run or self._rules.forced or job.id in self._run.pending:
            return [str(self._paths.result(*name)) for name in names]
        finished = (name for name in names if name not in self._run.pending)
        return [ancient(str(self._paths.result(*name))) for name in finished]

    def results_of(self, *stages: str) -> Callable[[Any], list[Any]]:
        def results(wildcards: Any) -> list[Any]:
            job = self._job(wildcards)
            return self._inputs(job, [name for name in job.after if name[0] in stages])

        return results

    def earlier_results(self, wildcards: Any) -> list[Any]:
        job = self._job(wildcards)
        return self._inputs(job, job.after)

    def own_result(self, wildcards: Any) -> list[Any]:
        job = self._job(wildcards)
        return self._inputs(job, [job.id])

    def users_files(self, wildcards: Any) -> list[Any]:
        """They count by their content. A scan that another rule may make counts by its time too."""
        work = self._job(wildcards).work
        files = [file for name in work.get("files") or work["sha256"] for file in files_of(name)]
        # Snakemake reads braces as wildcards, and its executors leave paths to a shell.
        files = [file for file in dict.fromkeys(files) if not re.search(r'[{}"$`\\\n]|://', file)]
        return files if self._rules.module and self._name == "fit" else list(map(ancient, files))

    def stamp(self, wildcards: Any) -> str:
        return str(self._paths.stamp(*self._job(wildcards).id))

    def label(self, wildcards: Any, threads: int) -> str:
        return self._job(wildcards).label

    def group(self, wildcards: Any) -> str | None:
        return self._job(wildcards).group

    def threads(self, wildcards: Any) -> int:
        job = self._job(wildcards)
        return 1 if self._run and job.seconds < self._run.short_s else job.threads

    def memory_mb(self, wildcards: Any, attempt: int) -> int:
        return self._job(wildcards).memory_mb * 2 ** (attempt - 1)

    def minutes(self, wildcards: Any, threads: int, attempt: int) -> int:
        """Four times the estimate, and three times more on each retry."""
        return ceil(5 + 4 * self._job(wildcards).seconds / threads / 60) * 3 ** (attempt - 1)

    def gpus(self, wildcards: Any) -> int:
        return int(self._job(wildcards).gpu)
