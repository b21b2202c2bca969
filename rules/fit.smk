# Writes one subject's maps into fits/.
use rule geometry as fit_subject with:
    output:
        result=build.result("fit"),
    log:
        build.log("fit"),
    priority: 0


rule fit:
    """Every subject of the config's fit section."""
    input:
        build.targets("fit"),
