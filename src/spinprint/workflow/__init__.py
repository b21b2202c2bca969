"""What ties a plan to Snakemake. `SNAKEFILE` is for a `module` of another workflow."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_IN_CHECKOUT = _PACKAGE.parent.name == "src" and (_PACKAGE.parents[1] / "Snakefile").exists()
FOLDER = _PACKAGE.parents[1] if _IN_CHECKOUT else _PACKAGE / "shipped"
SNAKEFILE = str(FOLDER / "Snakefile")
