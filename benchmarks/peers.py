"""The same walks in spinprint, MC/DC and dmipy-sim, on one core.

SPINPRINT_MCDC names MC/DC's binary, and SPINPRINT_DMIPY_PYTHON the Python of an environment that
holds dmipy-sim. SPINPRINT_DATA names a folder with MC/DC's hexagonal_packed_spheres.ply somewhere
in it. What is absent is left out. A peer runs twice, and its rate is that of the added walkers.
"""

import json
import os
import subprocess
import sys
import tempfile
from itertools import product
from math import pi, sqrt
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
from timing import GAMMA, HEXAGONAL, MANY, ONE, WATER, Timed, timed

import spinprint
from spinprint.protocols import read_protocol
from spinprint.substrates.kinds import substrate_of

LIMIT_S = 60
# At these step counts each code has its own bias: the peers step in three dimensions.
STEP_BIAS = 0.03
DURATION_S = 0.0347
FEW = 16
ERROR = 0.001

DMIPY = """
import json, sys
import dmipy_sim as sim, numpy as np
from dmipy_sim.waveforms import pgse

case = json.load(sys.stdin)
waveform = pgse(0.0129, 0.0218, 1.0, np.array(case["directions"]), case["steps"], slew_rate=np.inf)
waveform = sim.set_b(waveform, 1e9 * np.array(case["b"]))
geometry = sim.PackedCylinders(*(1e-6 * np.array(case[k]) for k in ("radii", "centres", "box")))
signal = sim.simulate(case["walkers"], 2e-9, waveform, geometry, require_gpu=False)
print(json.dumps(np.real(np.asarray(signal)).ravel().tolist()))
"""


def on_one_core(command, **more):
    def pin():
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    return subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=LIMIT_S, preexec_fn=pin, **more
    ).stdout


def mcdc_obstacle(substrate, folder):
    """In mm."""
    entry = substrate_of(substrate)
    if entry.kind == "hexagonal":
        sizes = f"radius {entry.radius_um / 1000}\nicvf {entry.fraction}"
        return f"<cylinder_hex_packing>\n{sizes}\n</cylinder_hex_packing>", None
    built = entry.build(0)
    if entry.kind == "mesh":
        (folder / "cell.ply").write_bytes(Path(entry.file).read_bytes())
        corners = [built.vertices_um.min(axis=0) - 0.5, built.vertices_um.max(axis=0) + 0.5]
        return "ply cell.ply\nply_scale 0.001", np.array(corners) / 1000
    box, rows = built.box_um, ["0.001"]
    for shift in product((-box, 0, box), repeat=2):
        for (x, y), r in zip(built.centres_um + shift, built.radii_um, strict=True):
            if -r < x < box + r and -r < y < box + r:
                rows.append(f"{x} {y} 0 {r}")
    (folder / "cylinders.txt").write_text("\n".join(rows) + "\n")
    return "cylinders_list cylinders.txt", np.array([[0] * 3, [box / 1000] * 3])


def mcdc(substrate, protocol, steps, walkers):
    rows = read_protocol(protocol)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        timings = np.tile([0.0218, 0.0129, DURATION_S], (len(rows), 1))
        scheme = np.column_stack([rows.direction, rows.gradient_t_m, timings])
        np.savetxt(
            folder / "s.scheme", scheme, "%.9f", header="VERSION: STEJSKALTANNER", comments=""
        )
        obstacle, voxel = mcdc_obstacle(substrate, folder)
        lines = [f"N {walkers}", f"T {steps}", f"duration {DURATION_S + 1e-7}", "diffusivity 2e-9"]
        lines += ["exp_prefix out", "scheme_file s.scheme", "scale_from_stu 1", "write_txt 1"]
        lines += ["write_bin 0", "write_traj_file 0", "<obstacle>", obstacle, "</obstacle>"]
        if voxel is not None:
            lines += ["<voxels>", *(" ".join(map(str, corner)) for corner in voxel), "</voxels>"]
        side = "intra" if substrate["kind"] == "mesh" else "extra"
        lines += [f"ini_walkers_pos {side}", "num_process 1", "<END>"]
        (folder / "run.conf").write_text("\n".join(lines) + "\n")
        start = perf_counter()
        on_one_core(
            [Path(os.environ["SPINPRINT_MCDC"]).resolve(), "--conf", "run.conf"], cwd=folder
        )
        return perf_counter() - start, np.loadtxt(folder / "out_DWI.txt", ndmin=1) / walkers


def dmipy(substrate, protocol, steps, walkers):
    entry, rows = substrate_of(substrate), read_protocol(protocol)
    if entry.kind == "square":
        box = entry.radius_um * sqrt(pi / entry.fraction)
        case = {"radii": [entry.radius_um], "centres": [[0, 0]], "box": box}
    else:
        pack = entry.build(0)
        centres = (pack.centres_um - pack.box_um / 2).tolist()
        case = {"radii": pack.radii_um.tolist(), "centres": centres, "box": pack.box_um}
    case |= {"directions": rows.direction.tolist(), "b": rows.b_ms_um2.tolist()}
    case |= {"steps": steps, "walkers": walkers}
    start = perf_counter()
    output = on_one_core(
        [os.environ["SPINPRINT_DMIPY_PYTHON"], "-c", DMIPY], input=json.dumps(case)
    )
    return perf_counter() - start, np.array(json.loads(output.splitlines()[-1]))


def timed_peer(peer, substrate, protocol, steps, walkers):
    few_s = min(peer(substrate, protocol, steps, FEW)[0] for _ in range(1 + (peer is dmipy)))
    seconds, signal = peer(substrate, protocol, steps, walkers + FEW)
    rate = walkers * steps / (seconds - few_s)
    error = np.full(len(signal), sqrt(0.5 / (walkers + FEW)))
    return Timed(rate, max(few_s - FEW * steps / rate, 0), signal, error)


def to_accuracy(substrate, protocol, steps, rate):
    """Seconds to reach ERROR: a peer's for the outside alone, at its rate; then ours for it all.

    A peer gives each walker one cosine, whose variance is (1 + S(2q))/2 − S(q)².
    """
    doubled = protocol | {"shells_s_mm2": [4 * b for b in protocol["shells_s_mm2"]]}
    once, twice = (spinprint.simulate(substrate, p, method="auto") for p in (protocol, doubled))
    outside = 1 - substrate["fraction"]
    variance = outside**2 * float(((1 + twice.extra) / 2 - once.extra**2).max())
    seconds = [variance / ERROR**2 * steps / rate]
    for method in ("hybrid", "auto"):
        start = process_time()
        spinprint.simulate(substrate, protocol, method=method, standard_error=ERROR, threads=1)
        seconds.append(process_time() - start)
    return seconds


def cases():
    square = HEXAGONAL | {"kind": "square"}
    if "SPINPRINT_MCDC" in os.environ:
        yield mcdc, "hexagonal", (HEXAGONAL, ONE, 1000), 20_000
        yield mcdc, "hexagonal, 552 measurements", (HEXAGONAL, MANY, 1000), 1000
        yield mcdc, "gamma pack", (GAMMA, ONE, 5000), 2000
        found = "SPINPRINT_DATA" in os.environ and Path(os.environ["SPINPRINT_DATA"])
        for path in list(found.rglob("hexagonal_packed_spheres.ply") if found else [])[:1]:
            strong = ONE | {"shells_s_mm2": [100_000]}  # the spheres are small
            yield (
                mcdc,
                "mesh of spheres",
                ({"kind": "mesh", "file": path} | WATER, strong, 5000),
                32,
            )
    if "SPINPRINT_DMIPY_PYTHON" in os.environ:
        yield dmipy, "square", (square, ONE, 1000), 40_000
        yield dmipy, "square, 552 measurements", (square, MANY, 1000), 8000
        yield dmipy, "gamma pack", (GAMMA, ONE, 5000), 1000


def main():
    failed, work = False, list(cases())
    if not work:
        print("no peer was named; see the top of benchmarks/peers.py")
    for peer, name, case, walkers in work:
        ours = timed(*case, int((2e7 if "mesh" in name else 2e8) / case[2]))
        try:
            theirs = timed_peer(peer, *case, walkers)
        except subprocess.TimeoutExpired:
            print(f"{peer.__name__:6}{name:29}stopped after {LIMIT_S} s")
            continue
        apart = np.abs(ours.signal - theirs.signal)
        agree = np.all(apart < 4 * np.hypot(ours.error, theirs.error) + STEP_BIAS)
        failed |= not agree
        ratio = f"{ours.rate / theirs.rate:6,.0f}×" if agree else "SIGNALS DIFFER"
        print(
            f"{peer.__name__:6}{name:29}{theirs.rate:8.2g} steps/s, ours {ours.rate:.2g} {ratio}  "
            f"set-up {theirs.setup_s:.2f} s, ours {ours.setup_s:.2f} s; "
            f"signals {apart.max():.3f} apart",
            flush=True,
        )
        if "fraction" in case[0]:
            seconds = to_accuracy(*case, theirs.rate)
            print(
                "      to ± {}: {:.3g} s, ours {:.2f} s, by auto {:.2f} s".format(ERROR, *seconds)
            )
    return failed


if __name__ == "__main__":
    sys.exit(main())
