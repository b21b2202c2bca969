"""Run one job: python -m spinprint.pipeline.run OUTPUT STAGE JOB THREADS."""

import logging
import os
import sys
import traceback
from importlib import import_module
from pathlib import Path

from spinprint.inputs.errors import InputError
from spinprint.pipeline.jobs import Job
from spinprint.pipeline.paths import Paths

PRODUCTS = ("assemble", "report", "fit")
# Of a job that failed on its input, and would fail again.
BAD_INPUT = 2


def main(output: str, stage: str, name: str, threads: str) -> int:
    # Set before NumPy loads. BLAS sums come in another order on another number of threads.
    for library in ("OMP", "OPENBLAS", "MKL", "VECLIB_MAXIMUM"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    paths = Paths(Path(output))
    job = Job.load(paths, stage, name)
    paths.log(stage, name).parent.mkdir(parents=True, exist_ok=True)
    log = logging.getLogger("spinprint")
    log.setLevel(logging.INFO)
    log.addHandler(logging.FileHandler(paths.log(stage, name), "w", encoding="utf-8"))
    log.info("%s %s", stage, job.label)
    log.addHandler(logging.StreamHandler())
    module = import_module(f"spinprint.pipeline.{'products' if stage in PRODUCTS else 'stages'}")
    try:
        getattr(module, stage)(job, paths, int(threads))
    except InputError as error:
        log.error("spinprint: error: %s", error)
        return BAD_INPUT
    except OSError as error:
        log.error("spinprint: error: %s in %s: %s", stage, output, error)
        return 1
    except Exception:
        log.error("%s", traceback.format_exc())
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
