"""What jobs ask for, and what happens when one fails for want of it."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from workflow.building import (
    AXONS,
    PACK,
    PORES,
    ROOT,
    SPINPRINT,
    WATER,
    begin,
    carry_out,
    command,
    config,
    job_table,
    plan,
    saved,
)

from spinprint.jobs.runner import take_gpu
from spinprint.plan.config import Config
from spinprint.plan.graph import Build
from spinprint.plan.job import Batch
from spinprint.plan.paths import Paths
from spinprint.solvers.walk.devices import resolve_for_jobs


def walk_of(planned):
    job = next(job for job in planned.jobs.values() if job.stage == "walk")
    return Batch(job.name, [planned.with_known_cost(job)], [])


def test_longer_walks_get_more_threads_and_leave_their_group():
    small = walk_of(plan(config()))
    large = walk_of(plan(config() | {"simulation": {"walkers": 10**7, "time_steps": 10**4}}))
    assert (small.threads, small.group) == (1, "walk")
    assert (large.threads > 1, large.group) == (True, None)


def test_only_walks_ask_for_a_gpu_and_only_on_that_backend():
    settings = config(axons=AXONS, pack=PACK)
    assert not any(job.gpu for job in plan(settings).jobs.values())
    assert {job.stage for job in plan(settings, "gpu").jobs.values() if job.gpu} == {"walk"}


def test_a_built_geometry_replaces_the_guess():
    np.save("cell.npy", np.pad(np.ones((4, 4, 4), bool), 1))
    settings = config(cell={"kind": "mask", "file": "cell.npy", "voxel_um": 3} | WATER)
    planned, pending = begin(settings)
    guessed = walk_of(planned)
    carry_out(planned, pending[:1])
    known, again = walk_of(planned), walk_of(plan(settings))
    assert known.memory_mb < guessed.memory_mb
    assert (known.name, known.memory_mb) == (again.name, again.memory_mb)
    assert (guessed.group, again.group) == (None, "walk")


def test_jobs_on_one_machine_take_different_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    paths, taken = Paths(Path("out")), []
    locks = []
    for _ in range(2):
        locks.append(take_gpu(paths, ["3", "5"]))
        taken.append(os.environ["CUDA_VISIBLE_DEVICES"])
    with locks.pop():
        pass
    with take_gpu(paths, ["3", "5"]), locks.pop():
        assert [*taken, os.environ["CUDA_VISIBLE_DEVICES"]] == ["3", "5", "5"]


def _with_module(name, source):
    Path("modules").mkdir()
    Path("modules", f"{name}.py").write_text(source)
    return os.environ | {"PYTHONPATH": str(Path("modules").absolute())}


def test_no_more_walks_start_than_there_are_gpus():
    """The stand-in has one device, which passes the probe and is gone in every job."""
    cupy = (
        f"import os, sys; sys.path.append({str(ROOT / 'tests')!r}); from host_cuda import *\n"
        "if 'spinprint.jobs' in sys.orig_argv: os.environ['HOST_CUDA_FAULT'] = 'driver'\n"
    )
    settings = config(axons=AXONS | {"fraction": [0.4, 0.5]})
    settings["simulation"] = {"backend": "gpu", "walkers": 10**7, "time_steps": 10**4}
    flags = ["--cores", "4", "--jobs", "4", "--until", "walk"]
    environment = _with_module("cupy", cupy)
    said = command(*SPINPRINT, "build", saved(settings), *flags, env=environment, status=1)
    assert "backend: gpu" in said
    assert job_table(said)["walk"] == 2
    assert len(list(Path("out/logs/walk").iterdir())) == 1


@pytest.mark.parametrize(
    ("cupy", "cause"),
    [("import os; os._exit(139)", "CuPy crashed"), ("import libcudart", "CuPy does not load")],
)
def test_auto_outlives_a_broken_cupy(monkeypatch, caplog, cupy, cause):
    monkeypatch.setenv("PYTHONPATH", _with_module("cupy", cupy)["PYTHONPATH"])
    monkeypatch.syspath_prepend("modules")
    assert resolve_for_jobs("auto") == ("cpu", 0)
    assert cause in caplog.text


def test_auto_gives_a_gpu_only_the_walks_that_fill_it():
    def walks(backend, **simulation):
        settings = config(small=AXONS, long=AXONS | {"radius_um": 0.05, "fraction": 0.51})
        settings["simulation"] = simulation
        jobs = Build(Config.parse(settings, ""), Paths(Path("out")), backend).jobs.values()
        return [job for job in jobs if job.stage.startswith("walk")]

    assert [job.gpu for job in walks("auto")] == [False, True]
    assert walks("auto")[0].name == walks("cpu")[0].name  # its result is kept
    assert not any(job.gpu for job in walks("auto", walkers=5000))
    assert all(job.gpu for job in walks("gpu", walkers=5000))
    split = {b: len(walks(b, walkers=10**9, time_steps=20_000)) for b in ("cpu", "auto")}
    assert split["cpu"] > 5 * split["auto"]


def test_a_killed_job_is_named_and_tried_again():
    once = (
        "import os, sys\n"
        "if 'spinprint.jobs' in sys.orig_argv and not os.path.exists('killed'):\n"
        "    os.mkdir('killed'), os.kill(os.getpid(), 9)\n"
    )
    flags = ["--profile", "workstation", "--until", "mcf"]
    environment = _with_module("sitecustomize", once)
    said = command(*SPINPRINT, "build", saved(config(somas=PORES)), *flags, env=environment)
    assert re.search("^spinprint: failed: mcf .* did not finish", said, flags=re.M)
    assert "CalledProcessError" not in said
    assert len(list(Path("out/work/mcf").iterdir())) == 1
