"""What the rules run."""

from contextlib import suppress
from pathlib import Path

# How a job's log says why it ended. After the first, another attempt would end the same way.
REFUSED, FAILED = "spinprint: error: ", "spinprint: failed: "
# The devices that the jobs on one machine share, where no scheduler hands them out.
SHARED_GPUS = "SPINPRINT_SHARED_GPUS"


def cause_in(log: str) -> str:
    """What a job said as it failed; nothing if it was killed."""
    with suppress(OSError):
        text = Path(log).read_text(encoding="utf-8", errors="replace")
        for mark in (REFUSED, FAILED):
            if f"\n{mark}" in text:
                return mark + text.partition(f"\n{mark}")[2].rstrip()
    return ""
