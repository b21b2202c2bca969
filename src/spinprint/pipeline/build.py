"""Everything that a config asks for, as jobs. All input is checked here, before any job starts."""

import json
from collections import Counter
from dataclasses import asdict
from itertools import chain
from typing import Any

from spinprint import __version__
from spinprint.dictionary import files
from spinprint.dictionary.turning import Turning
from spinprint.inputs.errors import InputError
from spinprint.inputs.models import nearest
from spinprint.pipeline import cost
from spinprint.pipeline.config import Config, entries_of
from spinprint.pipeline.digests import Digests
from spinprint.pipeline.jobs import NUMERICS, Job, Name
from spinprint.pipeline.paths import Paths, digest, write_json, writing
from spinprint.pipeline.plan import Needs, Plan, frozen
from spinprint.pipeline.tasks import Exact, Walked, describe
from spinprint.protocols import Protocol, protocol_files, read_protocol
from spinprint.protocols.protocol import S_MM2
from spinprint.substrates.base import Facts, Parameters, Substrate
from spinprint.walk.progress import duration

MOST_SIGNALS = 10**10


class Build:
    def __init__(self, config: Config, paths: Paths, backend: str) -> None:
        """`backend` is cpu or gpu."""
        self.config, self.paths, self.backend = config, paths, backend
        self.digests = Digests(paths.digests)
        self.jobs: dict[Name, Job] = {}
        self.protocols = {name: self._read(name) for name in config.protocols}
        self.entries = entries_of(config)
        self._check_size()
        self._saved_protocols = {p.digest: p for p in self.protocols.values()}
        self._geometries: dict[Any, Name] = {}
        self._fits = self._checked_fits()
        substrates = [substrate for _, substrate in self.entries]
        for substrate in substrates:
            self._geometry(substrate)

        needs = Needs(substrates, config.simulation, config.seed)
        results = {
            name: [self._task(task) for task in Plan(needs, protocol, Turning.of(protocol)).tasks]
            for name, protocol in self.protocols.items()
        }
        self.dictionary = self._assemble(results)
        self.report = self._add(
            "report", self.dictionary, "", {}, [self.dictionary], self._reading()
        )
        self.fits = [self._fit(subject, work) for subject, work in self._fits.items()]

    def _read(self, name: str) -> Protocol:
        spec, where = self.config.protocols[name], f"protocols.{name}"
        protocol = read_protocol(spec, where)
        for path in protocol_files(spec, where):
            self.digests(path)
        return protocol

    def _check_size(self) -> None:
        self.measurements = sum(map(len, self.protocols.values()))
        if len(self.entries) * self.measurements > MOST_SIGNALS:
            raise InputError(
                f"substrates: {len(self.entries):,} entries × {self.measurements:,} measurements "
                f"is past the limit of {MOST_SIGNALS:,} signals"
            )

    def _add(
        self,
        stage: str,
        identity: Any,
        label: str,
        work: dict[str, Any],
        after: list[Name],
        size: cost.Cost,
        prefix: str = "",
    ) -> Name:
        walks = stage.startswith("walk")
        name = prefix + digest([NUMERICS, identity])
        threaded, gpu = walks or stage == "fit", walks and self.backend == "gpu"
        job = Job(stage, name, label, work, after, size.seconds, size.memory_mb, threaded, gpu)
        return self.jobs.setdefault(job.key, job).key

    def _by_content(self, parameters: Parameters) -> Parameters:
        return parameters | (
            {"file": self.digests(parameters["file"])} if "file" in parameters else {}
        )

    def _geometry(self, substrate: Substrate) -> list[Name]:
        """The job that builds this entry's geometry, if it has one."""
        source = substrate.source()
        if source is None:
            return []
        outline = frozen(substrate.outline())
        if outline not in self._geometries:
            identity = self._by_content(source)
            seeded = identity | ({} if "file" in source else {"seed": self.config.seed})
            work = {"substrate": substrate.parameters(), "seed": self.config.seed}
            work["sha256"] = identity.get("file")
            size = cost.geometry_cost(substrate.likely_facts(), source.get("file"))
            job = self._add(
                "geometry", seeded, describe(source), work, [], size, f"{substrate.kind}-"
            )
            self._geometries[outline] = job
            if self.paths.result(*job).exists():
                substrate.inner_fraction(json.loads(self.paths.result(*job).read_bytes()))
            else:
                substrate.check()
        return [self._geometries[outline]]

    def _task(self, task: Exact | Walked) -> Name:
        substrate, protocol = task.substrate, task.protocol
        self._saved_protocols[protocol.digest] = protocol
        after = self._geometry(substrate)
        facts = substrate.likely_facts()
        if isinstance(task, Walked):
            return self._walk(task, after, facts)
        work = {"pores": task.pores, "protocol": protocol.digest}
        identity = [list(map(self._by_content, task.pores)), protocol.digest, after]
        label = f"{len(task.pores)} × {substrate.kind}"
        return self._add("mcf", identity, label, work, after, cost.exact_cost(task, facts))

    def _walk(self, task: Walked, after: list[Name], facts: Facts) -> Name:
        cost.refuse_endless(task, facts)
        settings = task.settings.model_dump(exclude={"method"}) | {"backend": self.backend}
        work = {
            "need": asdict(task.need),
            "readings": [list(vars(reading).values()) for reading in task.readings],
            "protocol": task.protocol.digest,
            "measured": task.measured,
            "settings": settings,
            "seed": task.seed,
        }
        identity = digest([work, self._by_content(task.substrate.outline()), after])
        work |= {"substrate": task.substrate.parameters(), "geometry": after}
        size = cost.walk_cost(task, facts)
        if size.parts == 1:
            return self._add("walk", identity, task.label, work, after, size)
        # A pilot that must also choose the step repeats the walk at coarser ones.
        pilot_size = size.share(0.5 if "volume_um3" in facts and after else 1 / 32)
        pilot = self._add("walk_pilot", identity, task.label, work, after, pilot_size)
        work = work | {"pilot": pilot, "parts": size.parts}
        parts = [
            self._add(
                "walk_part",
                [identity, part, size.parts],
                f"{task.label}, part {part + 1} of {size.parts}",
                work | {"part": part},
                [*after, pilot],
                size.share(1 / size.parts),
            )
            for part in range(size.parts)
        ]
        after = [*after, pilot, *parts]
        return self._add("walk_finish", identity, task.label, work, after, size.share(1 / 32))

    def _reading(self) -> cost.Cost:
        return cost.dictionary_cost(len(self.entries), self.measurements)

    def _assemble(self, results: dict[str, list[Name]]) -> Name:
        work = {
            "config": self.config.model_dump(mode="json", exclude={"fit", "output"}),
            "inputs": dict(self.digests.by_name),
            "backend": self.backend,
            "protocols": {name: protocol.digest for name, protocol in self.protocols.items()},
            "results": results,
            "geometries": [[dict(outline), job] for outline, job in self._geometries.items()],
        }
        # The order of the keys sets the order of the entries, so here it counts.
        identity = [json.dumps(work), __version__, files.FORMAT_VERSION]
        after = list(dict.fromkeys(chain(self._geometries.values(), *results.values())))
        return self._add("assemble", identity, "", work, after, self._reading())

    def _checked_fits(self) -> dict[str, dict[str, Any]]:
        fit = self.config.fit
        if fit is None:
            return {}
        from spinprint.fitting import check_scan

        if fit.protocol is None and len(self.protocols) > 1:
            raise InputError(f"fit.protocol is missing; choose from {', '.join(self.protocols)}")
        name = fit.protocol or next(iter(self.protocols))
        chosen = [("protocol", name, self.protocols)]
        for key, value, known in chosen + [
            ("substrate", s, self.config.substrates) for s in fit.substrate or []
        ]:
            if value not in known:
                raise InputError(f"fit.{key}: there is no '{value}'; {nearest(value, known)}")
        work = {}
        for subject in fit.subjects:
            arguments = fit.arguments(subject)
            scan = {k: v for k, v in arguments.items() if k not in ("protocol", "substrate", "csf")}
            check_scan(self.protocols[name].b_ms_um2 / S_MM2, **scan)
            work[subject] = {
                "subject": subject,
                "arguments": arguments,
                "files": fit.files(subject),
            }
        return work

    def _fit(self, subject: str, work: dict[str, Any]) -> Name:
        identity = [self.dictionary, work, list(map(self.digests, work["files"]))]
        size = cost.fit_cost(len(self.entries), self.measurements, work["arguments"]["dwi"])
        return self._add(
            "fit", identity, subject, work, [self.dictionary], size, f"{digest(subject)}-"
        )

    def forget_deleted(self) -> None:
        """Drop the mark of any product that is no longer there, so that it is made again."""
        output = self.paths.output
        products = {self.dictionary: [output / files.STORE, output / files.INDEX]}
        products[self.report] = [self.paths.report]
        products |= {job: [self.paths.maps(self.jobs[job].label)] for job in self.fits}
        for job, paths in products.items():
            if not all(path.exists() for path in paths):
                self.paths.result(*job).unlink(missing_ok=True)

    def pending(self) -> list[Job]:
        """The jobs that have yet to run."""
        found: dict[Name, Job] = {}
        waiting = [self.dictionary, self.report, *self.fits]
        while waiting:
            name = waiting.pop()
            if name not in found and not self.paths.result(*name).exists():
                found[name] = self.jobs[name]
                waiting += found[name].after
        return list(found.values())

    def save(self) -> None:
        """Write what the jobs will read."""
        for key, protocol in self._saved_protocols.items():
            if not self.paths.protocol(key).exists():
                with writing(self.paths.protocol(key)) as partial:
                    protocol.save(partial)
        # Snakemake may repeat a finished job too, and its input files may have moved since.
        for job in self.jobs.values():
            job.save(self.paths)
        write_json(self.paths.digests, self.digests.to_save)

    def summary(self, cores: int | None) -> str:
        pending = self.pending()
        stages = Counter(job.stage for job in reversed(pending))
        seconds = sum(job.seconds for job in pending)
        megabytes = 16e-6 * len(self.entries) * self.measurements
        lines = [
            f"{len(self.entries):,} entries × {self.measurements:,} measurements, up to "
            f"{max(megabytes, 0.1):,.1f} MB, in {self.paths.output}",
            f"backend: {self.backend}",
            f"{len(pending):,} jobs to run"
            + "".join(f", {n} {stage}" for stage, n in stages.items()),
        ]
        if pending:
            wall = f", {duration(seconds / cores)} on {cores} cores" if cores and cores > 1 else ""
            lines.append(f"estimated time: about {duration(seconds)} on one CPU core{wall}")
        return "\n".join(f"spinprint: {line}" for line in lines)
