"""Which packages may import which."""

import ast
import sys

import pytest
from workflow.building import ROOT, command


def imported_by(package):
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
    ],
)
def test_a_package_does_not_import(package, forbidden):
    imports = list(imported_by(package))
    assert imports
    assert [found for found in imports if found[1].startswith(forbidden)] == []


def test_a_job_can_still_limit_the_threads_of_blas():
    program = "import sys, spinprint.jobs.__main__; print('numpy' in sys.modules)"
    assert command(sys.executable, "-c", program).strip() == "False"
