"""A finished job is reused as long as NUMERICS stays, so an edit must not pass unnoticed."""

import re
from hashlib import sha256

from workflow.building import ROOT

from spinprint.plan.job import NUMERICS

SOURCE = ROOT / "src/spinprint"
# No job's result depends on these.
ELSEWHERE = re.compile(r"validation/|workflow/|cli\b|plan/(job|schema|costs)\.py")
RECORDED = 6, "5e63bf8d988d"


def source_digest():
    digest = sha256()
    for path in sorted(SOURCE.rglob("*")):
        name = path.relative_to(SOURCE).as_posix()
        if path.suffix in (".py", ".h", ".hpp", ".cpp", ".cu") and not ELSEWHERE.match(name):
            comment = "#" if path.suffix == ".py" else "//"
            for line in path.read_text(encoding="utf-8").splitlines():
                if line.strip() and not line.lstrip().startswith(comment):
                    digest.update(line.encode())
    return digest.hexdigest()[:12]


def test_numerics_was_looked_at_after_the_last_edit():
    assert (NUMERICS, source_digest()) == RECORDED, (
        "Code that jobs run has changed. Unless every result and file stays the same, raise "
        "NUMERICS in plan/job.py. Then record the new pair here."
    )
