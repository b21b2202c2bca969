import sys

from spinprint.validation import STUDIES
from spinprint.workflow.studies import study_code

VALIDATION = paths.output / "validation"
SIZES = {"quick": "", "full": "_full"}


rule study:
    """One study. Its tables and figure are not outputs: Snakemake would delete them if it failed."""
    output:
        passed=touch(VALIDATION / "{size}" / "{study}.passed"),
    log:
        paths.output / "logs" / "validation" / "{study}-{size}.log",
    benchmark:
        paths.benchmark("validation", "{study}-{size}")
    wildcard_constraints:
        size="|".join(SIZES),
        study="|".join(STUDIES),
    threads: lambda wildcards: 16 if wildcards.size == "full" else 2
    resources:
        mem_mb=lambda wildcards: 8000 if wildcards.size == "full" else 2000,
        runtime=lambda wildcards: 1440 if wildcards.size == "full" else 15,
    params:
        full=lambda wildcards: "--full" if wildcards.size == "full" else "",
        folder=lambda wildcards, output: str(Path(output.passed).parent),
        python=sys.executable,
        code=lambda wildcards: study_code(wildcards.study),
    message:
        "validate {wildcards.study}, {wildcards.size}"
    shell:
        "{params.python:q} -P -m spinprint validate {wildcards.study} {params.full} --backend cpu"
        " --threads {threads} --out {params.folder:q} 2>&1 | tee {log:q}"


# validate, validate_density, validate_voxel_size and so on; each also with _full at its end.
for size, suffix in SIZES.items():
    for name in ["", *STUDIES]:

        rule:
            name:
                f"validate_{name}".replace("-", "_").rstrip("_") + suffix
            input:
                [VALIDATION / size / f"{study}.passed" for study in STUDIES if name in ("", study)],
