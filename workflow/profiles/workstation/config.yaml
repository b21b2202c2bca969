# One machine, left alone: every core, and on past a failure to keep as much work as possible.
# To bound memory, add --resources mem_mb=16000.
cores: all
keep-going: true
retries: 1
