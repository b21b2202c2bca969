"""A job runs again when the code that it runs changes, and only then."""

import shutil
import sys
from pathlib import Path

import pytest
from workflow.building import AXONS, PACK, begin, carry_out, command, config, plan
from workflow.scans import subject, with_fit

import spinprint
from spinprint.plan import code
from spinprint.plan.batches import Batches

SOLVERS = {"mcf", "pde", "walk"}
PRODUCTS = {"assemble", "report"}
CROSSING = AXONS | {"kind": "crossing", "radius_um": 4, "angle_deg": 60}
SETTINGS = config(pack=PACK | {"scale_um": 0.02}, crossing=CROSSING) | {
    "simulation": {"method": "auto", "standard_error": 0.01}
}


def forget():
    for function in (
        code._digest,
        code._file_of,
        code._names_in,
        code._imports,
        code._module_digest,
    ):
        function.cache_clear()


@pytest.fixture
def edit(monkeypatch, tmp_path):
    """Appends a byte to a file of the package, in a copy that the digests then read."""
    roots = list(spinprint.__path__)

    def append(pattern):
        for root in roots:
            shutil.copytree(
                root, "copy", dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__")
            )
        with next(Path("copy").glob(pattern)).open("ab") as file:
            file.write(b"\n")
        monkeypatch.setattr(code, "spinprint", type("Copy", (), {"__path__": [tmp_path / "copy"]}))
        forget()

    yield append
    forget()


def keys():
    return {(job.stage, job.work.get("key", job.name)) for job in plan(SETTINGS).jobs.values()}


@pytest.mark.parametrize(
    ("pattern", "stages"),
    [
        ("report/page.py", {"report"}),
        ("report/style.css", {"report"}),
        ("dictionary/writer.py", PRODUCTS),
        ("solvers/mcf/pores.py", {"mcf"} | PRODUCTS),
        ("solvers/pde/refine.py", {"pde"} | PRODUCTS),
        ("solvers/pde/_pde.*.so", {"pde"} | PRODUCTS),
        # Under `auto`, walkers may take over within the solver's job.
        ("solvers/walk/_core.*.so", {"walk", "pde"} | PRODUCTS),
        ("solvers/walk/kernel/walk.h", {"walk", "pde"} | PRODUCTS),
        ("substrates/packing/gamma.py", {"geometry"} | SOLVERS | PRODUCTS),
        ("cli.py", set()),
    ],
)
def test_an_edit_changes_the_keys_of_the_stages_that_run_it(edit, pattern, stages):
    before = keys()
    edit(pattern)
    assert {stage for stage, _ in keys() - before} == stages


def test_a_job_refuses_code_that_changed_after_the_plan(edit):
    planned, pending = begin(config())
    edit("solvers/walk/steps.py")
    with pytest.raises(spinprint.InputError, match="code has changed since the build began"):
        carry_out(planned, pending)


def test_a_digest_covers_every_module_that_its_job_loads():
    settings = with_fit(one=subject("1.nii", [0, 2]))
    settings["fit"]["substrate"] = list(settings["substrates"])
    settings["substrates"] |= SETTINGS["substrates"]
    planned, pending = begin(settings | {"simulation": SETTINGS["simulation"]})
    program = (
        "import sys; from spinprint.jobs.runner import main; before = set(sys.modules);"
        "assert not main(sys.argv[1]); print(*set(sys.modules) - before)"
    )
    batches = Batches(planned.jobs, pending, planned.paths, 1).to_run()
    assert {batch.stage for batch in batches} >= SOLVERS | PRODUCTS | {"geometry", "fit"}
    for batch in batches:
        loaded = command(sys.executable, "-c", program, planned.paths.batch(*batch.id)).split()
        own = {name for name in loaded if name.startswith("spinprint.")}
        assert own
        assert own <= code.imported_by(name for job in batch.jobs for name in job.code.modules)
