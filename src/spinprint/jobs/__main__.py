"""Run one job: python -m spinprint.jobs JOB_FILE [THREADS]."""

import gc
import logging
import os
import sys
import traceback
from contextlib import AbstractContextManager, ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from spinprint.inputs.errors import InputError
from spinprint.jobs import FAILED, REFUSED, SHARED_GPUS
from spinprint.jobs.locks import hold
from spinprint.plan.job import PRODUCTS, Job

if TYPE_CHECKING:
    from spinprint.plan.paths import Paths

# Each stage's function, by the last word of its name. Any other stage is a solver's.
STAGES = {
    "geometry": "solve.geometry",
    "pilot": "divided.pilot",
    "part": "divided.part",
    "finish": "divided.finish",
    "assemble": "assemble.assemble",
    "report": "report.report",
    "fit": "fit.fit",
}

log = logging.getLogger("spinprint")


def take_gpu(paths: "Paths", devices: list[str]) -> AbstractContextManager:
    """Make a device that no other job uses the only visible one, until the lock is closed."""
    for turn, device in enumerate([*devices, devices[0]]):
        with suppress(BlockingIOError):
            lock = hold(paths.lock(f"gpu-{turn % len(devices)}"), wait=turn == len(devices))
            os.environ["CUDA_VISIBLE_DEVICES"] = device
            break
    return lock


def run(job: Job, paths: "Paths", threads: int) -> None:
    # A killed build's job may still be at this work.
    with hold(paths.lock("-".join(job.id)), wait=True), ExitStack() as held:
        if job.stage in PRODUCTS:
            if Job.load(paths.job(*job.id)).work["key"] != job.work["key"]:
                raise InputError(f"a later build has taken over {paths.output}")
        elif paths.result(*job.id).exists():
            return
        if job.gpu and os.environ.get(SHARED_GPUS):
            held.enter_context(take_gpu(paths, os.environ[SHARED_GPUS].split(",")))
        module, function = STAGES.get(job.stage.split("_")[-1], "solve.solve").split(".")
        getattr(import_module(f"spinprint.jobs.{module}"), function)(job, paths, threads)


def _log_to(path: Path, title: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"{title}\n", encoding="utf-8")
    log.addHandler(logging.FileHandler(path, encoding="utf-8"))


def main(file: str, threads: str = "1") -> int:
    # Set before NumPy loads. BLAS sums come in another order on another number of threads.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"  # or it reads every installed package's metadata
    from spinprint.plan.paths import Paths

    logging.raiseExceptions = False  # a full disk stops the log too
    log.setLevel(logging.INFO)
    log.addHandler(logging.StreamHandler())
    paths, title = Paths.of_job(Path(file)), file
    try:
        job = Job.load(Path(file))
        title = f"{job.stage} {job.label}".strip()
        _log_to(paths.log(*job.id), title)
        run(job, paths, int(threads))
    except InputError as error:
        log.error("%s%s", REFUSED, error)
        return 2
    except MemoryError:
        log.error("%s%s ran out of memory", FAILED, title)
    except OSError as error:
        log.error("%s%s, in %s: %s", FAILED, title, paths.output, error)
    except Exception:
        log.error("%s%s: please report this.\n%s", FAILED, title, traceback.format_exc())
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 1


if __name__ == "__main__":
    # A job is short, and mostly imports: looking for cycles among them is wasted time.
    gc.set_threshold(100_000)
    status = main(*sys.argv[1:])
    gc.freeze()
    sys.exit(status)
