# One compartment of one shape under one protocol, for all radii and diffusivities.
use rule geometry as walk with:
    output:
        result=build.result("walk"),
    log:
        build.log("walk"),
    priority: 0


# A long walk is three rules, with the same result. The pilot chooses the step and the walkers,
use rule geometry as walk_pilot with:
    output:
        result=build.result("walk_pilot"),
    log:
        build.log("walk_pilot"),
    priority: 1


# the parts walk them side by side,
use rule geometry as walk_part with:
    output:
        result=build.result("walk_part"),
    log:
        build.log("walk_part"),
    priority: 0


# and the finish adds them up, and makes up any shortfall.
use rule geometry as walk_finish with:
    output:
        result=build.result("walk_finish"),
    log:
        build.log("walk_finish"),
    priority: 0
