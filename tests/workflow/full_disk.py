"""Run on a small disk of its own: builds meet its end at ever later points."""

import errno
import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

from workflow.building import PACK, PORES, begin, bits, build, config

from spinprint.jobs.runner import main
from spinprint.plan.batches import Batches

OLD, NEW = config(somas=PORES), config(pack=PACK)


def fill(spare_bytes):
    with suppress(OSError), Path("filler").open("wb", buffering=0) as file:
        while True:
            file.write(bytes(4096))
    os.truncate("filler", max(Path("filler").stat().st_size - spare_bytes, 0))


def stage_that_fails():
    try:
        planned, pending = begin(NEW)
        batches = Batches(planned.jobs, pending, planned.paths, 1).to_run()
    except OSError as error:
        assert error.errno == errno.ENOSPC
        return "plan"
    for batch in batches:
        logging.getLogger("spinprint").handlers.clear()
        with patch("spinprint.report.render", return_value="report"):
            if main(str(planned.paths.batch(*batch.id))):
                return batch.stage
    return None


if __name__ == "__main__":
    build(NEW)
    new = bits()
    shutil.rmtree("out")
    build(OLD)
    old, failed = bits(), set()
    for pages in [*range(0, 12), *range(12, 120, 8)]:
        fill(4096 * pages)
        stage = stage_that_fails()
        Path("filler").unlink()
        assert bits() in (old, new)
        if stage is None:
            break
        failed.add(stage)
    assert {"plan", "geometry", "assemble"} <= failed, failed
    assert bits() == new
