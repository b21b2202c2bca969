# docs/cluster.md shows how to name an account and partitions.
executor: slurm
jobs: 200
# The most that one job, or one group of small jobs, asks for.
cores: 16
# Each retry asks for twice the memory and three times the time.
retries: 2
keep-going: true
latency-wait: 60
slurm-init-seconds-before-status-checks: 10
# Jobs of under a minute, of one stage, are submitted this many at a time.
group-components:
  geometry: 32
  mcf: 32
  pde: 32
  cable: 32
  walk: 32
  walk_pilot: 32
  walk_finish: 32
# So that a group takes turns on one GPU, and does not ask for one each.
resources:
  gpu: 1
set-resource-scopes:
  gpu: local
