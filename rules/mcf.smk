MCF = build.of("mcf")


# The inside of simple pores: once for each radius, diffusivity and protocol.
use rule geometry as mcf with:
    input:
        MCF.inputs,
    output:
        result=MCF.result,
    log:
        MCF.log,
    priority: 1
    threads: MCF.threads
    resources:
        mem_mb=MCF.memory_mb,
        runtime=MCF.minutes,
    params:
        command=MCF.command,
        label=MCF.label,
