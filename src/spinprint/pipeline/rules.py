"""What the Snakefile and its rules ask of the package."""

import shlex
import sys
from collections.abc import Callable
from functools import cache
from math import ceil
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NoReturn

from snakemake.io import ancient
from snakemake.utils import update_config

from spinprint.inputs.errors import InputError
from spinprint.pipeline.jobs import Job
from spinprint.pipeline.paths import Paths, hold

if TYPE_CHECKING:
    from spinprint.pipeline.build import Build


def _refuse(message: object) -> NoReturn:
    print(f"spinprint: error: {message}", file=sys.stderr)
    sys.exit(2)


def _settings(workflow: Any, default: Path) -> dict[str, Any]:
    """Config files are read again here: Snakemake's reader takes 1e-3 for text and lets a repeated
    key pass. The default is never merged into a user's own."""
    from spinprint.inputs.yaml import read_yaml

    given, overrides = workflow.overwrite_configfiles, workflow.config_settings.config
    settings: dict[str, Any] = {}
    for path in given or ([] if "substrates" in overrides else [default]):
        update_config(settings, read_yaml(path))
    update_config(settings, overrides)
    return settings


class Rules:
    """The main process plans the whole build. On a cluster's nodes, a job reads its own file."""

    def __init__(self, workflow: Any, default_config: Path) -> None:
        self._workflow = workflow
        self._lock: IO[bytes] | None = None
        self._build: Build | None = None
        try:
            self._plan(_settings(workflow, default_config))
        except InputError as error:
            _refuse(error)

    def _plan(self, settings: dict[str, Any]) -> None:
        from spinprint.pipeline.config import Config

        config = Config.parse(settings, "")
        self.paths = Paths(Path(config.output))
        if not self._workflow.is_main_process:
            return
        from spinprint.cli import show_notices
        from spinprint.pipeline.build import Build

        show_notices()
        self._build = Build(config, self.paths, self._backend(config.simulation.backend))
        self._build.forget_deleted()
        cores = None if self._on_cluster else self._workflow.resource_settings.cores
        print(self._build.summary(cores), file=sys.stderr)

    @property
    def _on_cluster(self) -> bool:
        # The executor is chosen after the Snakefile is read, but only a remote one counts nodes.
        return self._workflow.resource_settings.nodes is not None

    def _backend(self, backend: str) -> str:
        """This machine says nothing of a cluster's nodes, so there a GPU must be asked for."""
        from spinprint.walk.devices import resolve_backend

        if self._on_cluster:
            return "gpu" if backend == "gpu" else "cpu"
        return resolve_backend(backend)

    def start(self) -> None:
        assert self._build
        try:
            self._lock = hold(self.paths.lock("build"), wait=False)
            self._build.save()
        except BlockingIOError:
            _refuse(
                f"another build is running in {self.paths.output}; wait for it, or change output"
            )
        except OSError as error:
            _refuse(f"output: cannot write to {self.paths.output}: {error.strerror}")

    def targets(self, *stages: str) -> list[str]:
        jobs = self._build.jobs if self._build else {}
        return [str(self.paths.result(*name)) for name in jobs if name[0] in stages]

    @cache  # noqa: B019 (there is one instance, for the life of the process)
    def _job(self, stage: str, name: str) -> Job:
        return self._build.jobs[stage, name] if self._build else Job.load(self.paths, stage, name)

    def of(self, stage: str) -> "Stage":
        return Stage(stage, self.paths, lambda wildcards: self._job(stage, wildcards.job))


class Stage:
    """The files and resources of one rule."""

    def __init__(self, stage: str, paths: Paths, job: Callable[[Any], Job]) -> None:
        self.name, self._paths, self._job = stage, paths, job
        self.result, self.log = str(paths.result(stage)), str(paths.log(stage))
        program = [sys.executable, "-m", "spinprint.pipeline.run", str(paths.output), stage]
        self.command = shlex.join(program)

    def inputs(self, wildcards: Any) -> list[Any]:
        # A job's name already says what it was made from, so file times have nothing to add.
        return [ancient(str(path)) for path in self._job(wildcards).inputs(self._paths)]

    def label(self, wildcards: Any) -> str:
        return self._job(wildcards).label.replace("{", "(").replace("}", ")")

    def threads(self, wildcards: Any) -> int:
        return self._job(wildcards).threads

    def memory_mb(self, wildcards: Any, attempt: int) -> int:
        return self._job(wildcards).memory_mb * 2 ** (attempt - 1)

    def minutes(self, wildcards: Any, threads: int, attempt: int) -> int:
        """Four times the estimate, and three times more on each retry."""
        return ceil(5 + 4 * self._job(wildcards).seconds / threads / 60) * 3 ** (attempt - 1)

    def gpus(self, wildcards: Any) -> int:
        return int(self._job(wildcards).gpu)
