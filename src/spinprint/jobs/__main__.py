"""Run a batch of jobs: python -m spinprint.jobs BATCH_FILE [THREADS]."""

import gc
import os
import sys

if __name__ == "__main__":
    # This must precede NumPy's import. On more threads, BLAS would add in another order.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"  # or it reads every installed package's metadata
    # Imports take much of a short job's time, and they leave no garbage to collect.
    gc.set_threshold(100_000)
    from spinprint.jobs.runner import main

    status = main(*sys.argv[1:])
    # All files are closed. Taking the interpreter apart would add a tenth to a short job's time.
    sys.stdout.flush()
    os._exit(status)
