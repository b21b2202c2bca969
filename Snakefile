# Build a dictionary of diffusion-MRI signals. config/README.md lists every key.

from pathlib import Path

from snakemake.utils import min_version

from spinprint.pipeline.rules import Rules

min_version("9.27")

# Not a `configfile:` directive: that would be merged into a user's own grids.
build = Rules(workflow, default_config=Path(workflow.basedir, "config", "config.yaml"))


wildcard_constraints:
    job=r"[\w-]+",


onstart:
    build.start()


onerror:
    build.stopped(log)


rule all:
    input:
        build.targets("geometry", "assemble", "report", "fit"),


include: "rules/substrates.smk"
include: "rules/mcf.smk"
include: "rules/walk.smk"
include: "rules/dictionary.smk"
include: "rules/fit.smk"
include: "rules/validation.smk"
