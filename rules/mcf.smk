mcf = build.stage("mcf")


rule mcf:
    """The inside of simple pores: once for each radius, diffusivity and protocol."""
    input:
        geometry=mcf.results_of("geometry"),
    output:
        signals=mcf.result,
    log:
        mcf.log,
    benchmark:
        mcf.benchmark
    priority: 1
    group:
        mcf.group
    resources:
        mem_mb=mcf.memory_mb,
        runtime=mcf.minutes,
    params:
        run=build.job_runner,
        job=mcf.job_file,
        label=mcf.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.run} {params.job:q}"
