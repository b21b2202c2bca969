"""What the rules run."""

from pathlib import Path

# How a job's log says why it ended. After a refusal, another attempt would end the same way.
REFUSED, FAILED = "spinprint: error: ", "spinprint: failed: "
# Names the GPUs that the jobs on one machine share, where no scheduler hands them out.
SHARED_GPUS = "SPINPRINT_SHARED_GPUS"


def cause_in(log: str) -> str:
    """What a job wrote to its log as it failed. It is empty if the job was killed."""
    text = Path(log).read_text(encoding="utf-8", errors="replace") if Path(log).is_file() else ""
    for mark in (REFUSED, FAILED):
        if f"\n{mark}" in text:
            return mark + text.partition(f"\n{mark}")[2].rstrip()
    return ""
