"""Builds on a real slurmctld and slurmd: make test-cluster."""

import os
import re
import subprocess
import time
from pathlib import Path

import pytest
from workflow.building import (
    AXONS,
    PACK,
    PORES,
    ROOT,
    SNAKEMAKE,
    SPINPRINT,
    bits,
    build,
    command,
    config,
    job_table,
    saved,
    splitting,
)

pytestmark = pytest.mark.cluster
# The cluster keeps no accounts, and its files are local.
QUICK = [
    *("--slurm-status-command", "squeue", "--slurm-no-account", "--latency-wait", "2"),
    *("--slurm-init-seconds-before-status-checks", "2", "--seconds-between-status-checks", "2"),
]


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    if not os.environ.get("SPINPRINT_TEST_CLUSTER"):
        pytest.fail("these tests submit to their own cluster only: make test-cluster")
    folder = tmp_path / "l'été (1)"
    folder.mkdir()
    monkeypatch.chdir(folder)


def submitted():
    """What the scheduler holds about each job of this test."""
    lines = command("scontrol", "--oneliner", "show", "job").splitlines()
    return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines if str(Path.cwd()) in line]


def of_rule(rule):
    return [job for job in submitted() if job["Comment"].startswith(f"rule_{rule}")]


def test_the_dictionary_is_the_local_one():
    output = "it's; touch run & é"
    settings = config(output, axons=AXONS | {"fraction": [0.4, 0.5, 0.6]}, pack=PACK, somas=PORES)
    build(settings | {"output": "local"})
    profile = ROOT / "workflow" / "profiles" / "slurm"
    said = command(*SNAKEMAKE, "--configfile", saved(settings), "--profile", profile, *QUICK)
    assert bits(output) == bits("local")
    assert Path(output, "report.html").exists()
    assert not Path("run").exists()
    jobs = submitted()
    assert len(jobs) == 4 < sum(job_table(said).values())  # geometry, mcf, walk and dictionary
    for job in jobs:
        assert job["JobState"] == "COMPLETED"
        assert job["TimeLimit"] != "UNLIMITED"
        assert job["MinMemoryNode"] != "0"
        assert "TresPerJob" not in job


def test_a_split_walk_is_the_local_one():
    settings = config() | {"simulation": {"standard_error": 0.003}}
    build(settings | {"output": "local"})
    saved(settings)
    said = command(*splitting(0.3, "--until", "assemble", "--profile", "slurm", *QUICK))
    assert len(of_rule("walk_part")) == job_table(said)["walk_part"] > 1
    assert bits() == bits("local")


def test_a_gpu_is_asked_for_and_a_refusal_is_not_retried():
    """The node's GPUs are files that CUDA cannot use, so the walks then refuse."""
    settings = config(axons=AXONS | {"fraction": [0.4, 0.5]}) | {"simulation": {"backend": "gpu"}}
    said = command(*SPINPRINT, "build", saved(settings), "--profile", "slurm", *QUICK, status=1)
    (walks,), (pores,) = of_rule("walk"), of_rule("mcf")
    assert re.fullmatch(r"gres[:/]gpu:1", walks["TresPerJob"])
    assert "TresPerJob" not in pores
    assert said.count("backend: gpu cannot be used") == 1


def test_a_cancelled_job_is_tried_again_with_more():
    settings = config(somas=PORES)
    build(settings | {"output": "local"})
    words = [*SPINPRINT, "build", saved(settings), "--until", "assemble", "--profile", "slurm"]
    with subprocess.Popen([*words, *QUICK]) as running:
        while not (first := of_rule("mcf")):
            assert running.poll() is None
            time.sleep(0.1)
        command("scancel", first[0]["JobId"])
    assert running.returncode == 0
    jobs = sorted(of_rule("mcf"), key=lambda job: int(job["JobId"]))
    assert [(job["JobState"], job["MinMemoryNode"]) for job in jobs] == [
        ("CANCELLED", "800M"),
        ("COMPLETED", "1600M"),
    ]
    assert jobs[0]["TimeLimit"] < jobs[1]["TimeLimit"]
    assert bits() == bits("local")
