"""What the Snakefile and its rules ask of the package."""

import io
import os
import re
import shlex
import sys
from contextlib import redirect_stderr, suppress
from math import ceil
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NoReturn

from snakemake.io import ancient
from snakemake.logging import is_quiet_about
from snakemake.utils import update_config

from spinprint.inputs.errors import InputError
from spinprint.inputs.notices import show_notices
from spinprint.inputs.yaml import read_yaml
from spinprint.pipeline.console import RUNNER, Console
from spinprint.pipeline.jobs import Job
from spinprint.pipeline.paths import DEFAULT_OUTPUT, Paths, hold
from spinprint.pipeline.run import REFUSED, SHARED_GPUS

if TYPE_CHECKING:
    from spinprint.pipeline.build import Build


def _refuse(message: object) -> NoReturn:
    print(f"{REFUSED}{message}", file=sys.stderr)
    sys.exit(2)


def _settings(workflow: Any, default: Path) -> dict[str, Any]:
    """Config files are read again here: Snakemake's reader takes 1e-3 for text and lets a repeated
    key pass. The default is never merged into a user's own."""
    given, overrides = workflow.overwrite_configfiles, workflow.config_settings.config
    settings: dict[str, Any] = {}
    for path in given or ([] if "substrates" in overrides else [default]):
        update_config(settings, read_yaml(path))
    update_config(settings, overrides)
    return settings


def _is_on_cluster(workflow: Any) -> bool:
    """Snakemake hands over its executor only after it has read the Snakefile."""
    if workflow.resource_settings.nodes is None:  # every remote executor needs --jobs
        return False
    from snakemake.cli import parse_args

    with redirect_stderr(io.StringIO()), suppress(SystemExit):
        return parse_args(sys.argv[1:])[1].executor not in (None, "local", "dryrun", "touch")
    return True


class Rules:
    """The main process plans the whole build. On a cluster's nodes, a job reads its own file."""

    def __init__(self, workflow: Any, default_config: Path) -> None:
        self._workflow = workflow
        self._lock: IO[bytes] | None = None
        self._build: Build | None = None
        self._pending: set[str] = set()
        self._started = False
        self._filler_s = 0.0
        try:
            settings = _settings(workflow, default_config)
            self.paths = Paths(Path(str(settings.get("output", DEFAULT_OUTPUT))))
            if workflow.is_main_process:
                self._plan(settings)
        except InputError as error:
            _refuse(error)
        except OSError as error:
            _refuse(f"cannot use {error.filename or self.paths.output}: {error.strerror}")
        backend = self._build.backend if self._build else "cpu"
        self.environment = str(Path(workflow.basedir, "envs", f"{backend}.yaml"))

    def _plan(self, settings: dict[str, Any]) -> None:
        from spinprint.pipeline import folder
        from spinprint.pipeline.build import Build
        from spinprint.pipeline.config import Config

        workflow, output = self._workflow, self._workflow.output_settings
        config, on_cluster = Config.parse(settings, ""), _is_on_cluster(workflow)
        Console(workflow, on_cluster)
        show_notices()
        choose = self._for_cluster if on_cluster else self._for_this_machine
        backend = choose(config.simulation.backend)
        # What is finished must not change while it is counted. A new folder has nothing yet, and
        # is not made until a job is to run.
        if self.paths.work.exists():
            with suppress(*((InputError, OSError) if output.dryrun else ())):
                self._take_folder()
        self._build = build = Build(config, self.paths, backend)
        pending = folder.pending_jobs(build)
        self._pending = {job.name for job in pending}
        if not on_cluster:
            # Jobs this short fill the cores by their number; threads would idle at start-up.
            cores = workflow.resource_settings.cores or 1
            self._filler_s = sum(job.seconds for job in pending) / cores / 6
        if self._lock:
            folder.forget_damaged(build, pending)
            if not output.dryrun:
                folder.claim(build)
        if not is_quiet_about(output.quiet or (), "all"):
            cores = None if on_cluster else workflow.resource_settings.cores
            for line in folder.summary(build, pending, cores):
                print(f"spinprint: {line}", file=sys.stderr)

    def _for_cluster(self, backend: str) -> str:
        """This machine says nothing of a cluster's nodes, so there a GPU must be asked for."""
        # Snakemake's executors leave these to a shell, and sbatch expands a % in its log's path.
        workflow = self._workflow
        for path in (Path.cwd(), workflow.basedir, *workflow.overwrite_configfiles):
            if found := re.search(r'["$`\\%\n]', str(path)):
                raise InputError(f"{path}: on a cluster, a path cannot hold {found.group()!r}")
        return "gpu" if backend == "gpu" else "cpu"

    def _for_this_machine(self, backend: str) -> str:
        """As many walks run at a time as there are GPUs, each on its own."""
        from spinprint.solvers.walk.devices import resolve_backend

        if resolve_backend(backend) == "cpu":
            return "cpu"
        import cupy

        count = cupy.cuda.runtime.getDeviceCount()
        visible = os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(count)))
        os.environ[SHARED_GPUS] = ",".join(visible.split(",")[:count])
        if "gpu" not in self._workflow.global_resources:
            self._workflow.register_resource("gpu", count)
        return "gpu"

    def _take_folder(self) -> None:
        try:
            self._lock = self._lock or hold(self.paths.lock("build"), wait=False)
        except BlockingIOError:
            raise InputError(
                f"another build is running in {self.paths.output}; wait for it, or change output"
            ) from None

    def start(self) -> None:
        from spinprint.pipeline.folder import prepare

        assert self._build
        try:
            self._take_folder()
            prepare(self._build)
        except InputError as error:
            _refuse(error)
        except OSError as error:
            _refuse(f"output: cannot write to {self.paths.output}: {error.strerror}")
        self._started = True

    def stopped(self, logs: list[str]) -> None:
        kept = "Finished work is kept, and the same command goes on from there."
        print(
            f"spinprint: the build stopped. {kept}", *(f"Log: {p}" for p in logs), file=sys.stderr
        )

    def targets(self, *stages: str) -> list[str]:
        jobs = self._build.targets if self._build else []
        return [str(self.paths.result(*job)) for job in jobs if job[0] in stages]

    def result(self, stage: str) -> str:
        return str(self.paths.result(stage))

    def log(self, stage: str) -> str:
        return str(self.paths.log(stage))

    def _job(self, wildcards: Any) -> Job:
        if not self._build:
            return Job.load(self.paths, wildcards.job)
        planned, job = self._build.jobs[wildcards.job], self._build.job(wildcards.job)
        if job is not planned and self._started:
            job.save(self.paths)
        return job

    def inputs(self, wildcards: Any) -> list[Any]:
        """A finished job has none: Snakemake would repeat it if one of them were made again."""
        job, asked = self._job(wildcards), self._workflow.dag_settings
        forced = asked.forceall or asked.forcerun or asked.forcetargets
        if self._build and not forced and job.name not in self._pending:
            return []
        # A job's name already says what it was made from, so file times have nothing to add.
        return [ancient(str(path)) for path in job.inputs(self.paths)]

    def command(self, wildcards: Any) -> str:
        # -P keeps the working directory's own .py files from standing in for modules.
        words = [sys.executable, "-P", "-m", RUNNER, str(self.paths.output), wildcards.job]
        return shlex.join(words)

    def label(self, wildcards: Any) -> str:
        return self._job(wildcards).label

    def group(self, wildcards: Any) -> str | None:
        return self._job(wildcards).group

    def threads(self, wildcards: Any) -> int:
        job = self._job(wildcards)
        return 1 if job.seconds < self._filler_s else job.threads

    def memory_mb(self, wildcards: Any, attempt: int) -> int:
        return self._job(wildcards).memory_mb * 2 ** (attempt - 1)

    def minutes(self, wildcards: Any, threads: int, attempt: int) -> int:
        """Four times the estimate, and three times more on each retry."""
        return ceil(5 + 4 * self._job(wildcards).seconds / threads / 60) * 3 ** (attempt - 1)

    def gpus(self, wildcards: Any) -> int:
        return int(self._job(wildcards).gpu)
