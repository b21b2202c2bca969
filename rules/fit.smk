FIT = build.of("fit")


# Writes one subject's maps into fits/.
use rule geometry as fit_subject with:
    input:
        FIT.inputs,
    output:
        result=FIT.result,
    log:
        FIT.log,
    priority: 0
    threads: FIT.threads
    resources:
        mem_mb=FIT.memory_mb,
        runtime=FIT.minutes,
    params:
        command=FIT.command,
        label=FIT.label,


rule fit:
    """Every subject of the config's fit section."""
    input:
        build.targets("fit"),
