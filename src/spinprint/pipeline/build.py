"""Everything that a config asks for, as jobs. All input is checked here, before any job starts."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

from spinprint import __version__
from spinprint.dictionary import files
from spinprint.dictionary.turning import Turning
from spinprint.inputs.errors import InputError
from spinprint.inputs.models import nearest
from spinprint.pipeline import cost
from spinprint.pipeline.config import Config, expand, grids_of
from spinprint.pipeline.digests import Digests
from spinprint.pipeline.finished import built_morphometry
from spinprint.pipeline.jobs import NUMERICS, Job, Name
from spinprint.pipeline.paths import Paths, digest
from spinprint.pipeline.plan import Needs, Plan, frozen
from spinprint.pipeline.tasks import Exact, Walked, describe
from spinprint.protocols import Protocol, protocol_files, read_protocol
from spinprint.protocols.protocol import S_MM2
from spinprint.solvers.walk.accuracy import result_type
from spinprint.substrates.base import Morphometry, Parameters, Substrate

MOST_SIGNALS = 10**10


Estimate = Callable[[Morphometry], cost.Cost]


def _name(identity: Any) -> str:
    return digest([NUMERICS, result_type(1).descr, identity])


class Build:
    def __init__(self, config: Config, paths: Paths, backend: str) -> None:
        """`backend` is cpu or gpu."""
        self.config, self.paths, self.backend = config, paths, backend
        self.digests = Digests(paths.digests)
        self.jobs: dict[str, Job] = {}
        self.protocols = {name: self._read(name) for name in config.protocols}
        self.used_protocols = {p.digest: p for p in self.protocols.values()}
        self._grids = grids_of(config)
        self._check_size()
        fits = self._checked_fits()
        substrates = [substrate for _, substrate in expand(self._grids)]
        self._geometries: dict[Any, Name] = {}
        self._morphometry: dict[Name, Morphometry | None] = {}
        self._guessed: dict[str, Estimate] = {}
        for substrate in substrates:
            self._geometry(substrate)

        needs = Needs(substrates, config.simulation, config.seed)
        results = {
            name: [self._task(task) for task in Plan(needs, protocol, Turning.of(protocol)).tasks]
            for name, protocol in self.protocols.items()
        }
        dictionary = self._assemble(results)
        self.products = [
            dictionary,
            self._add("report", _name(dictionary), "", {}, [dictionary], self._reading()),
            *(self._fit(subject, work, dictionary) for subject, work in fits.items()),
        ]
        self.targets = [*self._morphometry, *self.products]

    def job(self, name: str) -> Job:
        """Once a job's geometry is built, that gives its time and memory in place of a guess."""
        job = self.jobs[name]
        if name in self._guessed and (
            morphometry := built_morphometry(self.paths.result(*job.after[0]))
        ):
            with suppress(InputError):  # the job itself will say so
                size = self._guessed.pop(name)(morphometry)
                self.jobs[name] = job = replace(job, seconds=size.seconds, memory_mb=size.memory_mb)
        return job

    def _read(self, name: str) -> Protocol:
        spec, where = self.config.protocols[name], f"protocols.{name}"
        protocol = read_protocol(spec, where)
        for path in protocol_files(spec, where):
            self.digests(path)
        return protocol

    def _check_size(self) -> None:
        self.entries = sum(grid.size for grid in self._grids.values())
        self.measurements = sum(map(len, self.protocols.values()))
        if self.entries * self.measurements > MOST_SIGNALS:
            raise InputError(
                f"substrates: {self.entries:,} entries × {self.measurements:,} measurements "
                f"is past the limit of {MOST_SIGNALS:,} signals"
            )

    def _add(
        self,
        stage: str,
        name: str,
        label: str,
        work: dict[str, Any],
        after: list[Name],
        size: cost.Cost,
        groupable: bool = True,
    ) -> Name:
        walks = stage.startswith("walk")
        threaded, gpu = walks or stage == "fit", walks and self.backend == "gpu"
        group = stage if groupable and size.seconds < cost.SMALL_S else None
        group = "dictionary" if group in ("assemble", "report") else group
        job = Job(
            stage, name, label, work, after, size.seconds, size.memory_mb, threaded, gpu, group
        )
        return self.jobs.setdefault(name, job).key

    def _by_content(self, parameters: Parameters) -> Parameters:
        return parameters | (
            {"file": self.digests(parameters["file"])} if "file" in parameters else {}
        )

    def _geometry(self, substrate: Substrate) -> list[Name]:
        """The job that builds this entry's geometry, if it has one."""
        source = substrate.source()
        if source is None:
            return []
        outline = frozen(substrate.unit_geometry())
        if outline not in self._geometries:
            identity = self._by_content(source)
            seeded = identity | ({} if "file" in source else {"seed": self.config.seed})
            work = {"substrate": substrate.parameters(), "seed": self.config.seed}
            work["sha256"] = identity.get("file")
            size = cost.geometry_cost(substrate.estimated_morphometry(), source.get("file"))
            name = f"{substrate.kind}-{_name(seeded)}"
            job = self._add("geometry", name, describe(source), work, [], size)
            self._geometries[outline] = job
            self._morphometry[job] = morphometry = built_morphometry(self.paths.result(*job))
            if morphometry:
                substrate.inner_fraction(morphometry)
            else:
                substrate.check()
        return [self._geometries[outline]]

    def _task(self, task: Exact | Walked) -> Name:
        substrate, protocol = task.substrate, task.protocol
        self.used_protocols[protocol.digest] = protocol
        after = self._geometry(substrate)
        morphometry = (after and self._morphometry[after[0]]) or substrate.estimated_morphometry()
        if isinstance(task, Walked):
            return self._walk(task, after, morphometry)
        work = {"pores": task.pores, "protocol": protocol.digest}
        name = _name([list(map(self._by_content, task.pores)), protocol.digest, after])
        label = f"{len(task.pores)} × {substrate.kind}"
        return self._add("mcf", name, label, work, after, cost.exact_cost(task, morphometry))

    def _walk(self, task: Walked, geometry: list[Name], morphometry: Morphometry) -> Name:
        cost.refuse_endless(task, morphometry)
        settings = task.settings.model_dump(exclude={"method"}) | {"backend": self.backend}
        work = {
            "need": asdict(task.need),
            "readings": [list(vars(scaling).values()) for scaling in task.scalings],
            "protocol": task.protocol.digest,
            "measured": task.measured,
            "settings": settings,
            "seed": task.seed,
        }
        name = _name([work, self._by_content(task.substrate.unit_geometry()), geometry])
        work |= {"substrate": task.substrate.parameters(), "geometry": geometry}
        whole = cost.walk_cost(task, morphometry)
        guessed = bool(geometry) and not self._morphometry[geometry[0]]
        # Of a geometry in a file, nothing is known before it is built.
        known = not (guessed and "file" in task.substrate.unit_geometry())

        def add(stage: str, job: str, share: float, after: list[Name], part: int = -1) -> Name:
            if guessed:
                self._guessed[job] = lambda morphometry: cost.walk_cost(task, morphometry).share(
                    share
                )
            label = task.label + (f", part {part + 1} of {parts}" if part >= 0 else "")
            size, after = whole.share(share), [*geometry, *after]
            return self._add(stage, job, label, work | {"part": part}, after, size, known)

        parts = self._parts(name, whole.parts)
        if parts == 1:
            return add("walk", name, 1, [])
        # A pilot that must also choose the step repeats the walk at coarser ones.
        share = 0.5 if "volume_um3" in morphometry and geometry else 1 / 32
        pilot = add("walk_pilot", f"{name}-pilot", share, [])
        work |= {"pilot": pilot, "parts": parts}
        jobs = [
            add("walk_part", f"{name}-{part + 1}-of-{parts}", 1 / parts, [pilot], part)
            for part in range(parts)
        ]
        return add("walk_finish", name, 1 / 32, [pilot, *jobs])

    def _parts(self, walk: str, estimated: int) -> int:
        """A walk that has begun stays split as it was, whatever is estimated now."""
        result = self.paths.result
        if result("walk", walk).exists():
            return 1
        if result("walk_finish", walk).exists() or result("walk_pilot", f"{walk}-pilot").exists():
            with suppress(OSError, ValueError, TypeError, KeyError):
                return Job.load(self.paths, walk).work["parts"]
            return max(estimated, 2)
        return estimated

    def _reading(self) -> cost.Cost:
        return cost.dictionary_cost(self.entries, self.measurements)

    def _assemble(self, results: dict[str, list[Name]]) -> Name:
        work = {
            "config": self.config.model_dump(mode="json", exclude={"fit", "output"}),
            "inputs": dict(self.digests.by_name),
            "backend": self.backend,
            "protocols": {name: protocol.digest for name, protocol in self.protocols.items()},
            "results": results,
            "geometries": [[dict(outline), job] for outline, job in self._geometries.items()],
        }
        # The order of the keys sets the order of the entries, so here it counts. Whether a walk
        # was split does not.
        unsplit = {key: [name for _, name in jobs] for key, jobs in results.items()}
        name = _name([json.dumps(work | {"results": unsplit}), __version__, files.FORMAT_VERSION])
        after = list(dict.fromkeys(chain(self._geometries.values(), *results.values())))
        return self._add("assemble", name, "", work, after, self._reading())

    def _checked_fits(self) -> dict[str, dict[str, Any]]:
        fit = self.config.fit
        if fit is None:
            return {}
        from spinprint.fitting import check_scan
        from spinprint.fitting.model import MAX_ENTRIES

        if fit.protocol is None and len(self.protocols) > 1:
            raise InputError(f"fit.protocol is missing; choose from {', '.join(self.protocols)}")
        name = fit.protocol or next(iter(self.protocols))
        chosen = [("protocol", name, self.protocols)]
        for key, value, known in chosen + [
            ("substrate", s, self.config.substrates) for s in fit.substrate or []
        ]:
            if value not in known:
                raise InputError(f"fit.{key}: there is no '{value}'; {nearest(value, known)}")
        tried = sum(self._grids[name].size for name in set(fit.substrate or self._grids))
        if tried > MAX_ENTRIES:
            raise InputError(
                f"fit: {tried:,} entries are past a fit's limit of {MAX_ENTRIES:,}; "
                "name fewer with fit.substrate"
            )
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

    def _fit(self, subject: str, work: dict[str, Any], dictionary: Name) -> Name:
        name = _name([dictionary, work, list(map(self.digests, work["files"]))])
        size = cost.fit_cost(self.entries, self.measurements, work["arguments"]["dwi"])
        return self._add("fit", f"{digest(subject)}-{name}", subject, work, [dictionary], size)
