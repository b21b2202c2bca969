walk = build.stage("walk")
pilot, part, finish = map(build.stage, ["walk_pilot", "walk_part", "walk_finish"])


rule walk:
    """One compartment of one shape under one protocol, for all radii and diffusivities."""
    input:
        geometry=walk.results_of("geometry"),
    output:
        signals=walk.result,
    log:
        walk.log,
    benchmark:
        walk.benchmark
    group:
        walk.group
    threads: walk.threads
    resources:
        mem_mb=walk.memory_mb,
        runtime=walk.minutes,
        gpu=walk.gpus,
    params:
        run=build.job_runner,
        job=walk.job_file,
        label=walk.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.run} {params.job:q} {threads}"


rule walk_pilot:
    """A long walk is three rules, with the same result. This chooses the step and the walkers."""
    input:
        geometry=pilot.results_of("geometry"),
    output:
        pilot=pilot.result,
    log:
        pilot.log,
    benchmark:
        pilot.benchmark
    priority: 1
    group:
        pilot.group
    threads: pilot.threads
    resources:
        mem_mb=pilot.memory_mb,
        runtime=pilot.minutes,
        gpu=pilot.gpus,
    params:
        run=build.job_runner,
        job=pilot.job_file,
        label=pilot.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.run} {params.job:q} {threads}"


rule walk_part:
    """A share of the walkers."""
    input:
        geometry=part.results_of("geometry"),
        pilot=part.results_of("walk_pilot"),
    output:
        sums=part.result,
    log:
        part.log,
    benchmark:
        part.benchmark
    group:
        part.group
    threads: part.threads
    resources:
        mem_mb=part.memory_mb,
        runtime=part.minutes,
        gpu=part.gpus,
    params:
        run=build.job_runner,
        job=part.job_file,
        label=part.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.run} {params.job:q} {threads}"


rule walk_finish:
    """Add the parts up, and make up any shortfall."""
    input:
        geometry=finish.results_of("geometry"),
        pilot=finish.results_of("walk_pilot"),
        parts=finish.results_of("walk_part"),
    output:
        signals=finish.result,
    log:
        finish.log,
    benchmark:
        finish.benchmark
    group:
        finish.group
    threads: finish.threads
    resources:
        mem_mb=finish.memory_mb,
        runtime=finish.minutes,
        gpu=finish.gpus,
    params:
        run=build.job_runner,
        job=finish.job_file,
        label=finish.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.run} {params.job:q} {threads}"
