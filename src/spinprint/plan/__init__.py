"""A config into a table of tasks and jobs. Nothing here writes a file, or knows of Snakemake."""
