pde = build.stage("pde")


rule pde:
    """The water among parallel cylinders, without walkers: once for each shape and protocol."""
    input:
        geometry=pde.results_of("geometry"),
    output:
        signals=pde.result,
    log:
        pde.log,
    benchmark:
        pde.benchmark
    priority: 1
    group:
        pde.group
    resources:
        mem_mb=pde.memory_mb,
        runtime=pde.minutes,
    params:
        run=build.job_runner,
        job=pde.job_file,
        label=pde.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.run} {params.job:q}"
