# Snakemake reads this for every run, and it wins over any --profile.
# Results appear whole or not at all, and spinprint's own lock on the output folder ends with its
# process. So after any interruption the same command is enough.
nolock: true
ignore-incomplete: true
keep-incomplete: true
# A job's file is named by a hash of all that it depends on, so no other trigger adds anything.
rerun-triggers: [mtime]
drop-metadata: true
scheduler: greedy
# spinprint.pipeline.console shortens the rest.
quiet: [reason]
