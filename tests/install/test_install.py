"""Install into a new environment, and build from a folder outside the checkout: make test-install.

The package is compiled three times. The git URL gives the last commit, not the working tree.
"""

import os
import shutil
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest
from workflow.building import AXONS, PGSE, ROOT, command

import spinprint

pytestmark = pytest.mark.install


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    command(sys.executable, "-m", "build", "--sdist", "--wheel", "--outdir", folder, ROOT)
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz"))}


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("new environment")
    command(sys.executable, "-m", "venv", folder)
    return folder / "bin"


def install(programs, source):
    command(programs / "pip", "uninstall", "--yes", "spinprint")
    command(programs / "pip", "install", source)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)


def test_the_archives_hold_what_is_needed_and_no_more(dist):
    with zipfile.ZipFile(dist["wheel"]) as wheel, tarfile.open(dist["sdist"]) as sdist:
        names, sources = [n for n in wheel.namelist() if n[-1] != "/"], sdist.getnames()
    compiled = sorted(name.partition(".")[0] for name in names if name.endswith(".so"))
    folders = ["fitting/_search", "substrates/packing/_packing", "solvers/walk/_core"]
    assert compiled == [f"spinprint/{name}" for name in folders]
    assert not [
        name for name in names if name.endswith((".cpp", ".hpp", ".pyc", ".o", "Lists.txt"))
    ]
    kernel = {
        str(p.relative_to(ROOT / "src")) for p in ROOT.glob("src/spinprint/solvers/walk/kernel/*")
    }
    assert kernel <= set(names)
    assert "spinprint/shipped/workflow/profiles/slurm/config.yaml" in names
    junk = (".so", ".pyc", "pyvenv.cfg", ".parquet")
    assert not [name for name in sources if name.endswith(junk)]


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_it_builds_a_dictionary(source, dist, programs):
    install(programs, dist.get(source) or f"git+{ROOT.as_uri()}")
    assert list(programs.parent.glob("lib/*/site-packages/spinprint/jobs/__pycache__/solve.*"))
    command(programs / "spinprint", "init")
    said = command(programs / "spinprint", "build", "config.yaml", "--profile", "workstation")
    assert str(ROOT) not in said
    assert "15 entries" in command(programs / "spinprint", "info", "results/starter")
    assert 0 < spinprint.open_dictionary("results/starter")["planned"].standard_error.max() <= 0.003
    assert Path("results/starter/report.html").exists()


@pytest.mark.skipif(not shutil.which("valgrind"), reason="valgrind's CPU has no AVX-512")
def test_the_wheel_runs_without_avx_512(dist, programs, monkeypatch):
    install(programs, dist["wheel"])
    monkeypatch.delenv("OPENBLAS_CORETYPE", raising=False)
    walk = f"spinprint.simulate({AXONS}, {PGSE}, standard_error=0.01).signal.values[0, 1]"
    program = f"import spinprint; print({walk})"
    said = command("valgrind", "--quiet", "--tool=none", programs / "python", "-c", program)
    assert float(said.split()[-1]) == pytest.approx(eval(walk), abs=0.05)


def test_a_missing_compiler_is_named(dist, programs):
    environment = os.environ | {"CXX": "no-such-compiler"}
    words = ["wheel", "--no-deps", "--no-cache-dir", dist["sdist"]]
    said = command(programs / "pip", *words, env=environment, status=1)
    assert "apt install g++" in " ".join(said.split())
