ASSEMBLE, REPORT = build.of("assemble"), build.of("report")


# Writes signals.zarr and index.parquet. They are not its outputs, because Snakemake deletes
# those before it runs a job, and the last dictionary must outlive a failed build.
use rule geometry as assemble with:
    input:
        ASSEMBLE.inputs,
    output:
        result=ASSEMBLE.result,
    log:
        ASSEMBLE.log,
    priority: 0
    threads: ASSEMBLE.threads
    resources:
        mem_mb=ASSEMBLE.memory_mb,
        runtime=ASSEMBLE.minutes,
    params:
        command=ASSEMBLE.command,
        label=ASSEMBLE.label,


# Writes report.html.
use rule geometry as report with:
    input:
        REPORT.inputs,
    output:
        result=REPORT.result,
    log:
        REPORT.log,
    priority: 0
    threads: REPORT.threads
    resources:
        mem_mb=REPORT.memory_mb,
        runtime=REPORT.minutes,
    params:
        command=REPORT.command,
        label=REPORT.label,


rule dictionary:
    """The dictionary and its report, without any fit."""
    input:
        build.targets("assemble", "report"),
