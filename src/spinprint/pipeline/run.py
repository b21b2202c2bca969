"""Run one job: python -m spinprint.pipeline.run OUTPUT JOB THREADS."""

import gc
import logging
import os
import sys
import traceback
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import IO

from spinprint.inputs.errors import InputError
from spinprint.pipeline.jobs import PRODUCTS, Job
from spinprint.pipeline.paths import Paths, hold

# How a job's log says why it ended. After the first, another attempt would end the same way.
REFUSED, FAILED = "spinprint: error: ", "spinprint: failed: "
# The devices that the jobs on one machine share, where no scheduler hands them out.
SHARED_GPUS = "SPINPRINT_SHARED_GPUS"

log = logging.getLogger("spinprint")


def take_gpu(paths: Paths, devices: list[str]) -> IO[bytes]:
    """Make a device that no other job uses the only visible one, until the lock is closed."""
    for turn, device in enumerate([*devices, devices[0]]):
        with suppress(BlockingIOError):
            lock = hold(paths.lock(f"gpu-{turn % len(devices)}"), wait=turn == len(devices))
            os.environ["CUDA_VISIBLE_DEVICES"] = device
            break
    return lock


def run(job: Job, paths: Paths, threads: int) -> None:
    # A killed build's job may still be at this work.
    with hold(paths.lock(job.name), wait=True), ExitStack() as held:
        if paths.result(*job.key).exists():
            return
        if job.gpu and os.environ.get(SHARED_GPUS):
            held.enter_context(take_gpu(paths, os.environ[SHARED_GPUS].split(",")))
        module = "products" if job.stage in PRODUCTS else "stages"
        getattr(import_module(f"spinprint.pipeline.{module}"), job.stage)(job, paths, threads)


def _log_to(path: Path, title: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"{title}\n", encoding="utf-8")
    log.addHandler(logging.FileHandler(path, encoding="utf-8"))


def main(output: str, name: str, threads: str) -> int:
    # Set before NumPy loads. BLAS sums come in another order on another number of threads.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"  # or it reads every installed package's metadata
    logging.raiseExceptions = False  # a full disk stops the log too
    log.setLevel(logging.INFO)
    log.addHandler(logging.StreamHandler())
    paths, title = Paths(Path(output)), name
    try:
        job = Job.load(paths, name)
        title = f"{job.stage} {job.label}".strip()
        _log_to(paths.log(*job.key), title)
        run(job, paths, int(threads))
    except InputError as error:
        log.error("%s%s", REFUSED, error)
        return 2
    except MemoryError:
        log.error("%s%s ran out of memory", FAILED, title)
    except OSError as error:
        log.error("%s%s, in %s: %s", FAILED, title, output, error)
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
