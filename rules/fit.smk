subject = build.stage("fit")


rule fit_subject:
    """One subject's maps. They lie beside fit.json, which lists them."""
    input:
        dictionary=subject.results_of("assemble"),
        scan=subject.users_files,
        stamp=subject.stamp,
    output:
        record=update(subject.result),
    log:
        subject.log,
    benchmark:
        subject.benchmark
    wildcard_constraints:
        subject=r"[^/]+",
    group:
        subject.group
    threads: subject.threads
    resources:
        mem_mb=subject.memory_mb,
        runtime=subject.minutes,
    params:
        run=build.job_runner,
        job=subject.job_file,
        label=subject.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.run} {params.job:q} {threads}"


rule fit:
    """Every subject of the config's fit section."""
    input:
        build.targets("fit"),
