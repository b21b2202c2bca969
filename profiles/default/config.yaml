# Snakemake reads this for every run, and it wins over any --profile.
# spinprint's own lock on the output folder ends with its process, and an interrupted job is run
# again. So after any interruption the same command is enough.
nolock: true
rerun-incomplete: true
# Without `input`: a finished job stays finished when its input files move or are deleted.
rerun-triggers: [mtime, params, code, software-env]
scheduler: greedy
# A line a job. --verbose shows all that Snakemake says, and so does its log file.
logger: [spinprint]
