# One rule for each solver in spinprint/solvers/choice.py: mcf, pde, walk and so on.
# A long walk is divided among three more rules, with the same result. walk_pilot chooses the time
# step and the number of walkers, each walk_part runs a share of them, and walk_finish adds them up.
for name in build.solver_stages():
    stage = build.stage(name)

    rule:
        name:
            name
        input:
            stage.earlier_results,
        output:
            stage.result,
        log:
            stage.log,
        benchmark:
            stage.benchmark
        priority: stage.priority
        group:
            stage.group
        threads: stage.threads
        resources:
            mem_mb=stage.memory_mb,
            runtime=stage.minutes,
            gpu=stage.gpus,
        params:
            run=build.job_runner,
            job=stage.job_file,
            label=stage.label,
        message:
            "{rule} {params.label}"
        shell:
            "{params.run} {params.job:q} {threads}"
