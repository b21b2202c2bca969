# In every rule, params.job is a JSON file with the job's parameters, and the wildcard {job} is a
# hash of them and of all that the job reads. So a change of either asks for another file.
geometry = build.stage("geometry")


rule geometry:
    """Pack, mend or segment a geometry, once for every protocol and diffusivity."""
    input:
        source=geometry.users_files,
    output:
        morphometry=geometry.result,
    log:
        geometry.log,
    benchmark:
        geometry.benchmark
    priority: 2
    group:
        geometry.group
    resources:
        mem_mb=geometry.memory_mb,
        runtime=geometry.minutes,
    params:
        run=build.job_runner,
        job=geometry.job_file,
        label=geometry.label,
    message:
        "{rule} {params.label}"
    shell:
        "{params.run} {params.job:q}"


rule substrates:
    """The geometries alone, to look at before any walk."""
    input:
        build.targets("geometry"),
