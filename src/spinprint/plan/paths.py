"""Every path in an output folder."""

from dataclasses import dataclass
from pathlib import Path

from spinprint.dictionary import files
from spinprint.plan.digests import digest

DEFAULT_OUTPUT = "results/dictionary"
# What a stage's job makes. A solver's is work/{stage}/{job}.npy.
_RESULTS = {
    "geometry": "substrates/{job}/facts.json",
    "pilot": "work/{stage}/{job}.npz",
    "part": "work/{stage}/{job}.npz",
    "assemble": "work/assembled.json",
    "report": "report.html",
    "fit": "fits/{job}/fit.json",
}


@dataclass(frozen=True)
class Paths:
    """Without a job's name, each gives the pattern for a rule."""

    output: Path

    def result(self, stage: str, job: str = "{job}") -> Path:
        pattern = _RESULTS.get(stage.split("_")[-1], "work/{stage}/{job}.npy")
        return self.output / pattern.format(stage=stage, job=job)

    def scaled_copy(self, job: str, rank: int) -> Path:
        """The folder of a geometry at one of its scales. That of the least is the job's own."""
        return self.result("geometry", f"{job}-{rank + 1}" if rank else job).parent

    def job(self, stage: str, job: str = "{job}") -> Path:
        return self.work / "jobs" / stage / f"{job}.json"

    @classmethod
    def of_job(cls, job: Path) -> "Paths":
        return cls(job.parents[3])

    def log(self, stage: str, job: str = "{job}") -> Path:
        return self.output / "logs" / stage / f"{job}.log"

    def benchmark(self, stage: str, job: str = "{job}") -> Path:
        return self.output / "benchmarks" / stage / f"{job}.tsv"

    def stamp(self, stage: str, job: str) -> Path:
        """An input of a file with a fixed name, newer than it exactly when it is out of date."""
        folder = digest(str(self.output.absolute()))
        return Path(".snakemake", "spinprint", folder, f"{stage}-{job}")

    def protocol(self, digest: str) -> Path:
        return self.work / "protocols" / f"{digest}.npz"

    def lock(self, name: str) -> Path:
        return self.work / "locks" / name

    @property
    def store(self) -> Path:
        return self.output / files.STORE

    @property
    def index(self) -> Path:
        return self.output / files.INDEX

    @property
    def work(self) -> Path:
        return self.output / "work"

    @property
    def digests(self) -> Path:
        return self.work / "digests.json"
