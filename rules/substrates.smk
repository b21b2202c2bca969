GEOMETRY = build.of("geometry")


rule geometry:
    """Pack, mend or segment a geometry, once for every protocol and diffusivity.

    The rules of the other stages derive from this one.
    """
    output:
        result=GEOMETRY.result,
    log:
        GEOMETRY.log,
    priority: 2
    threads: GEOMETRY.threads
    resources:
        mem_mb=GEOMETRY.memory_mb,
        runtime=GEOMETRY.minutes,
    params:
        command=GEOMETRY.command,
        label=GEOMETRY.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.command} {wildcards.job} {threads}"
