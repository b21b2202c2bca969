"""Which packages may import which."""

import ast
import sys
from functools import cache

import pytest
from workflow.building import ROOT, command


@cache
def imported_by(package):
    return list(_imports(package))


def _imports(package):
    for path in (ROOT / "src/spinprint" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                yield from ((path.name, f"{node.module}.{name.name}") for name in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path.name, name.name) for name in node.names)


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("substrates", "spinprint.solvers"),
        ("dictionary", "spinprint.solvers"),
        ("solvers", "spinprint.plan"),
        ("plan", "snakemake"),
        ("jobs", "snakemake"),
        ("model", "nibabel"),
        ("fitting", ("nibabel", "pathlib", "spinprint.inputs.text", "spinprint.protocols.fsl")),
    ],
)
def test_a_package_does_not_import(package, forbidden):
    imports = list(imported_by(package))
    assert imports
    assert [found for found in imports if found[1].startswith(forbidden)] == []


BELOW_THE_MODEL = {"inputs", "simd", "protocols", "dictionary"}


@pytest.mark.parametrize(
    ("package", "allowed"),
    [("model", set()), ("fitting", {"model"}), ("scans", {"model"})],
)
def test_a_package_imports_only_the_layers_below_it(package, allowed):
    imports = [found for found in imported_by(package) if found[1].startswith("spinprint.")]
    assert imports
    known = BELOW_THE_MODEL | allowed | {package, "__version__"}
    assert [found for found in imports if found[1].split(".")[1] not in known] == []


def test_only_commands_and_jobs_put_the_layers_together():
    packages = {path.parent.name for path in (ROOT / "src/spinprint").glob("*/__init__.py")}

    def importers(layer):
        start = f"spinprint.{layer}."
        return {p for p in packages if any(n.startswith(start) for _, n in imported_by(p))}

    assert importers("report") == {"report", "commands", "jobs"}
    assert importers("model") >= {"fitting", "scans"}
    for layer in ("model", "fitting", "scans"):
        assert not importers(layer) & (BELOW_THE_MODEL | {"substrates", "solvers"})


def test_a_job_can_still_limit_the_threads_of_blas():
    program = "import sys, spinprint.jobs.__main__; print('numpy' in sys.modules)"
    assert command(sys.executable, "-c", program).strip() == "False"
