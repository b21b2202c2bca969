"""The solver's own sparse Cholesky beside CHOLMOD and SuperLU, on matrices from real solves.

One round factorises four Hermitian matrices of one pattern, and solves twice with each. The
libraries get the same fill-reducing order, and their assembly and symbolic analysis are not timed.
Our time includes assembly and orthogonalisation. CHOLMOD is used if cvxopt is installed.
"""

from importlib.util import find_spec
from time import process_time
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits
from timing import TIMING, WATER

import spinprint
from spinprint.simd import instruction_set
from spinprint.solvers.pde import _pde

PROTOCOL = {"shells_s_mm2": [3000], "directions": 3} | TIMING
PACK = {"kind": "gamma", "shape": 4, "scale_um": 0.25, "fraction": 0.7}
CASES = {
    "hexagonal lattice": {"kind": "hexagonal", "radius_um": 3, "fraction": 0.7},
    "pack of 100": PACK | {"count": 100},
    "pack of 1,000": PACK | {"count": 1000},
}


class Captured(Exception):
    """Ends a solve at its first round."""


def first_round(substrate):
    """The arguments of the first call to the kernel, and the pattern of the lower triangle."""
    patterns, make = [], _pde.Pattern

    def pattern(starts, columns):
        patterns.append((columns.copy(), starts.copy()))
        return make(starts, columns)

    def krylov(*arguments):
        raise Captured(arguments, patterns[-1])

    try:
        with patch.object(_pde, "Pattern", pattern), patch.object(_pde, "krylov", krylov):
            spinprint.simulate(substrate | WATER, PROTOCOL, method="pde", standard_error=1e-4)
    except Captured as captured:
        return captured.args


def best_of(work):
    """The least processor time of several runs, and the result."""
    times = []
    while len(times) < 3 or sum(times) < 0.2:
        start = process_time()
        result = work()
        times.append(process_time() - start)
    return min(times), result


def superlu(lower):
    whole = (lower + sp.tril(lower, -1).conj().T).tocsc()
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return lambda: splu(whole, **options).solve


def cholmod(lower, supernodal):
    from cvxopt import cholmod, matrix, spmatrix

    cholmod.options.update(supernodal=supernodal, nmethods=1)
    entries = lower.tocoo()
    own = spmatrix(matrix(entries.data), entries.row.tolist(), entries.col.tolist())
    factor = cholmod.symbolic(own, p=matrix(range(lower.shape[0])))

    def solve(right):
        cholmod.solve(factor, solution := matrix(right))
        return np.asarray(solution)[:, 0]

    return lambda: cholmod.numeric(own, factor) or solve


def compare(name, substrate):
    arguments, pattern = first_round(substrate)
    _, terms, diagonals, weights, mass, sources, _, responses, *_ = arguments
    ours, _ = best_of(lambda: _pde.krylov(*arguments))
    matrices = [
        sp.csr_array(((w[:4] * [1j, 1j, 1, 1]) @ terms, *pattern))
        + sp.diags_array(w[4:] @ diagonals)
        for w in weights
    ]
    libraries = {"SuperLU": superlu}
    if find_spec("cvxopt"):
        libraries["CHOLMOD, simplicial"] = lambda lower: cholmod(lower, 0)
        libraries["CHOLMOD, supernodal"] = lambda lower: cholmod(lower, 2)
    print(f"{name}: {len(mass):,} unknowns; ours {1e3 * ours:.3g} ms a round ({instruction_set()})")
    for library, prepare in libraries.items():
        factorisers = list(map(prepare, matrices))

        def one_round(factorisers=factorisers):
            found = []
            for factorise, source in zip(factorisers, sources[0] + 1j * sources[1], strict=True):
                solve = factorise()
                first = solve(mass * source)
                solve(mass * first)
                found.append(np.vdot(source, mass * first).real)
            return found

        theirs, found = best_of(one_round)
        np.testing.assert_allclose(found, responses, rtol=1e-6)
        print(f"  {library}: {1e3 * theirs:.3g} ms, {theirs / ours:.1f} times ours", flush=True)


if __name__ == "__main__":
    if find_spec("cvxopt"):
        import cvxopt.cholmod  # noqa: F401 (its BLAS must be loaded before threads are limited)
    with threadpool_limits(1):
        for case in CASES.items():
            compare(*case)
