# Build a dictionary of diffusion-MRI signals, and fit scans. config/README.md lists every key.

from pathlib import Path

from snakemake.utils import min_version

from spinprint.workflow.rules import Rules

min_version("9.27")

# Not a `configfile:` directive: that would be merged into a user's own grids.
build = Rules(workflow, config, Path(str(workflow.current_basedir), "config", "config.yaml"))
paths = build.paths


wildcard_constraints:
    job=r"[\w-]+",


onstart:
    build.started()


onsuccess:
    build.succeeded()


onerror:
    build.stopped(log)


rule all:
    input:
        build.targets("geometry", "assemble", "report", "fit", "regions"),


include: "rules/substrates.smk"
include: "rules/solvers.smk"
include: "rules/dictionary.smk"
include: "rules/fit.smk"
include: "rules/validation.smk"
