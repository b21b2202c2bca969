"""Small dictionaries, written as a build writes them but without Snakemake."""

from html.parser import HTMLParser

import numpy as np

import spinprint
from spinprint.dictionary.index import build_index, varied_parameters
from spinprint.dictionary.writer import replacing
from spinprint.plan.entries import expand
from spinprint.solvers.settings import Simulation
from spinprint.substrates.grid import Grid

TIMING = {"small_delta_ms": 10, "big_delta_ms": 20}
SHELLS = {"shells_s_mm2": [0, 1000, 3000], "directions": 6} | TIMING
SECONDS = {"mcf": 1.5, "walk": 400.0}


def store(folder, substrates, protocols, inputs=None, **simulation):
    entries = expand({name: Grid(spec, name) for name, spec in substrates.items()})
    described, geometries = [], []
    for at, (name, substrate) in enumerate(entries):
        geometries.append(f"substrates/{at}" if substrate.source_keys else None)
        built = substrate.build(0, folder / f"substrates/{at}")
        described.append((name, substrate, substrate.morphometry(built), "hybrid"))
    index = build_index(described)
    if any(geometries):
        index["geometry"] = geometries
    config = {"seed": 0, "protocols": protocols, "substrates": substrates}
    attributes = {
        "build": "0123abcd",
        "spinprint_version": spinprint.__version__,
        "config": config | {"simulation": Simulation(**simulation).model_dump()},
        "input_sha256": inputs or {},
        "backend": "cpu",
        "protocols": list(protocols),
        "entries": len(index),
        "varied": varied_parameters(index),
    }
    with replacing(folder, index, attributes) as writer:
        for name, protocol in protocols.items():
            parts = [spinprint.simulate(s, protocol, **simulation) for s in substrates.values()]
            variables = {}
            for key, first in parts[0].items():
                joined = parts if "entry" in first.dims else parts[:1]
                variables[key] = first.dims, np.concatenate([part[key].values for part in joined])
            per_entry = {key: both for key, both in variables.items() if "entry" in both[0]}
            writer.write(name, {key: variables[key] for key in variables.keys() - per_entry})
            writer.write_blocks(iter([{name: per_entry}]), 256)
    return spinprint.open_dictionary(folder)


class Page(HTMLParser):
    """A page's elements, its text, and its tables' rows."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.text, self.rows, self._in_cell = [], "", [], False
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])
        if tag == "td":
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag != "td"

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data

    def row(self, *start):
        return next(row[len(start) :] for row in self.rows if tuple(row[: len(start)]) == start)

    def having(self, attribute, value):
        return [attrs for _, attrs in self.elements if attrs.get(attribute) == value]
