"""CPU time of MCF signals on one core."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from spinprint.protocols import Protocol, read_protocol
from spinprint.solvers import mcf


def shells(b_s_mm2: list[float], directions: int, **timing: float | str) -> Protocol:
    return read_protocol({"shells_s_mm2": b_s_mm2, "directions": directions, **timing})


def main() -> None:
    hcp = shells([0, 1000, 3000, 5000, 10000], 128, small_delta_ms=12.9, big_delta_ms=21.8)
    strong = shells(np.linspace(0, 120_000, 50).tolist(), 4, small_delta_ms=8, big_delta_ms=40)
    narrow = shells(np.linspace(0, 80_000, 50).tolist(), 4, small_delta_ms=0, big_delta_ms=20)
    ogse = shells([300], 100, sequence="ogse", frequency_hz=100, small_delta_ms=20, big_delta_ms=25)
    dde = shells(
        [1000, 3000], 100, sequence="dde", small_delta_ms=5, big_delta_ms=15, mixing_time_ms=10
    )
    grid = np.linspace(0.4, 7, 34)
    pack = np.random.default_rng(0).gamma(16.275, 0.0286, 1_000_000)
    cases = [
        ("cylinder, 0.5 µm", "HCP", hcp, lambda p: mcf.cylinder(0.5, None, p, 2)),
        (
            "34 cylinders, 0.4–7 µm",
            "HCP",
            hcp,
            lambda p: [mcf.cylinder(r, None, p, 2) for r in grid],
        ),
        ("pack of a million", "HCP", hcp, lambda p: mcf.scaled_packs(2, pack, [1], p, 2)),
        ("cylinder, 50 µm", "b to 120,000", strong, lambda p: mcf.cylinder(50, None, p, 2)),
        ("box, 1 × 20 × 1000 µm", "b to 120,000", strong, lambda p: mcf.box([1, 20, 1000], p, 2)),
        ("sphere, q·r = 30", "narrow pulses", narrow, lambda p: mcf.sphere(15, p, 2)),
        ("cylinder, 5 µm", "OGSE", ogse, lambda p: mcf.cylinder(5, None, p, 2)),
        ("cylinder, 5 µm", "double encoding", dde, lambda p: mcf.cylinder(5, None, p, 2)),
        ("sphere, 5 µm", "double encoding", dde, lambda p: mcf.sphere(5, p, 2)),
    ]
    print(f"{'pore':24}{'protocol':17}{'rows':>5}{'ms':>9}")
    for pore, name, protocol, solve in cases:
        times = []
        for _ in range(3):
            start = time.process_time()
            solve(protocol)
            times.append(time.process_time() - start)
        print(f"{pore:24}{name:17}{len(protocol):5}{1e3 * min(times):9.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
