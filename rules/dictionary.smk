# Writes signals.zarr and index.parquet. They are not its outputs, because Snakemake deletes
# those before it runs a job, and the last dictionary must outlive a failed build.
use rule geometry as assemble with:
    output:
        result=build.result("assemble"),
    log:
        build.log("assemble"),
    priority: 0


# Writes report.html.
use rule geometry as report with:
    output:
        result=build.result("report"),
    log:
        build.log("report"),
    priority: 0


rule dictionary:
    """The dictionary and its report, without any fit."""
    input:
        build.targets("assemble", "report"),
