# One job is one compartment of one shape under one protocol, for all radii and diffusivities.
# A long walk is a pilot, parts that run side by side, and a finish, with the same result.
for WALK in map(build.of, ["walk", "walk_pilot", "walk_part", "walk_finish"]):

    rule:
        name:
            WALK.name
        input:
            WALK.inputs,
        output:
            result=WALK.result,
        log:
            WALK.log,
        threads: WALK.threads
        resources:
            mem_mb=WALK.memory_mb,
            runtime=WALK.minutes,
            gpu=WALK.gpus,
        params:
            command=WALK.command,
            label=WALK.label,
        message:
            "{rule} {params.label}"
        shell:
            "{params.command} {wildcards.job} {threads}"
