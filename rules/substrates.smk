rule geometry:
    """Pack, mend or segment a geometry, once for every protocol and diffusivity.

    The other stages' rules derive from this one: a job's name tells its inputs and its size.
    """
    input:
        build.inputs,
    output:
        result=build.result("geometry"),
    log:
        build.log("geometry"),
    priority: 2
    group:
        build.group
    conda:
        build.environment
    threads: build.threads
    resources:
        mem_mb=build.memory_mb,
        runtime=build.minutes,
        gpu=build.gpus,
    params:
        command=build.command,
        label=build.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.command} {threads}"


rule substrates:
    """The geometries alone, to look at before any walk."""
    input:
        build.targets("geometry"),
