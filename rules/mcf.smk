# The inside of simple pores: once for each radius, diffusivity and protocol.
use rule geometry as mcf with:
    output:
        result=build.result("mcf"),
    log:
        build.log("mcf"),
    priority: 1
