"""The Bloch-Torrey equation on a mesh. With u = m exp(i k(t)·x), which is periodic,

    M u' = -(K + i k·B + |k|² D M + ρ W + κ J) u.

D is 1 outside the cylinders. M is diagonal, B is antisymmetric, W integrates over both faces of the
walls, and J integrates the jump across them. All share one quadrature, so no mode can grow.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from spinprint.solvers.pde import _pde
from spinprint.solvers.pde.mesh import Mesh, lobatto


@dataclass(frozen=True, eq=False)
class Operators:
    mass: np.ndarray
    inside: np.ndarray  # of each node
    stiffness: sp.csr_array
    drift: tuple[sp.csr_array, sp.csr_array]  # B along x and y
    wall: sp.csr_array
    jump: sp.csr_array
    inner_mass: sp.csr_array
    # For factorising: the lower triangles of Bx, By, K and J; then M outside, M inside and W.
    pattern: _pde.Pattern
    terms: np.ndarray
    diagonals: np.ndarray


def operators_of(mesh: Mesh, inner_diffusivity: float) -> Operators:
    _, along, across = mesh.points.shape
    (_, weight_a, slope_a), (_, weight_b, slope_b) = lobatto(along - 1), lobatto(across - 1)
    z_a, z_b = slope_a @ mesh.points, mesh.points @ slope_b.T
    jacobian = (z_a.conj() * z_b).imag
    jacobian[mesh.points == 0] = 0  # where an element closes on its cylinder's axis
    weights = abs(jacobian) * np.outer(weight_a, weight_b)
    count = int(mesh.nodes.max()) + 1
    nodes = _fill_reducing(mesh, count)[mesh.nodes]
    mass = np.bincount(nodes.ravel(), weights.ravel(), count)
    inside = np.zeros(count, bool)
    inside[nodes[mesh.inside]] = True

    # Each point's gradient comes from the nodes of its own row and column, as x + iy.
    root = np.sqrt(weights * np.where(mesh.inside, inner_diffusivity, 1)[:, None, None])
    scale = np.divide(1j * root, jacobian, out=np.zeros_like(z_a), where=jacobian != 0)
    values = np.concatenate(
        [-(scale * z_b)[..., None] * slope_a[:, None], (scale * z_a)[..., None] * slope_b], axis=3
    )
    columns = np.empty(values.shape, np.int32)
    columns[..., :along] = nodes.transpose(0, 2, 1)[:, None]
    columns[..., along:] = nodes[:, :, None]
    gx, gy = (_rows(part, columns, count) for part in (values.real, values.imag))
    value = _rows(root[..., None], nodes[..., None], count).T.tocsr()
    stiffness = gx.T.tocsr() @ gx + gy.T.tocsr() @ gy
    bx, by = ((half.T - half).tocsr() for half in (value @ gx, value @ gy))

    faces = nodes[mesh.walls, :, 0]
    length = abs(z_a[mesh.walls[0], :, 0]) * weight_a
    wall = _diagonal(np.bincount(faces.ravel(), np.tile(length.ravel(), len(faces)), count))
    signs = np.sqrt(length)[..., None] * [1, -1]
    step = _rows(signs, np.stack([faces[0], faces[-1]], axis=-1), count)
    jump = step.T.tocsr() @ step if len(faces) == 2 else 0 * wall

    diagonals = np.array([mass * ~inside, mass * inside, wall.diagonal()])
    lower = *_lower([bx, by, stiffness, jump]), diagonals
    return Operators(mass, inside, stiffness, (bx, by), wall, jump, _diagonal(diagonals[1]), *lower)


def _rows(values: np.ndarray, columns: np.ndarray, count: int) -> sp.csr_array:
    """A matrix whose rows lie along the arrays' last axis."""
    starts = np.arange(0, values.size + 1, values.shape[-1], dtype=np.int32)
    entries = (values.ravel(), columns.astype(np.int32).ravel(), starts)
    return sp.csr_array(entries, (len(starts) - 1, count))


def _diagonal(values: np.ndarray) -> sp.csr_array:
    return _rows(values[:, None], np.arange(len(values))[:, None], len(values))


def _fill_reducing(mesh: Mesh, count: int) -> np.ndarray:
    """New numbers for the nodes, by minimum degree. SciPy only offers that through SuperLU, whose
    incomplete factorisation costs least."""
    # Nodes that are all joined to each other: those of an element, and a wall's two faces.
    faces = mesh.nodes[mesh.walls, :, 0].reshape(len(mesh.walls), -1).T
    cliques = mesh.nodes.reshape(len(mesh.nodes), -1), faces
    member = sp.vstack([_rows(np.ones(nodes.shape), nodes, count) for nodes in cliques], "csr")
    graph = (member.T.tocsr() @ member + _diagonal(np.full(count, 1e9))).T
    options = {"SymmetricMode": True}
    numbers = spilu(graph, 1, 1, permc_spec="MMD_AT_PLUS_A", options=options).perm_c
    # To join each node to its clique's first alone gives the same elimination tree.
    joined = numbers[member.indices]
    first = np.repeat(np.minimum.reduceat(joined, member.indptr[:-1]), np.diff(member.indptr))
    star = sp.csr_array((np.ones(len(joined)), (joined, first)), (count, count))
    return np.array(_pde.Pattern(star.indptr, star.indices).postorder(), np.int32)[numbers]


def _lower(matrices: list[sp.csr_array]) -> tuple[_pde.Pattern, np.ndarray]:
    count = matrices[0].shape[0]
    keys, values = [], []
    for matrix in matrices:
        row = np.repeat(np.arange(count), np.diff(matrix.indptr))
        kept = row >= matrix.indices
        keys.append(row[kept] * count + matrix.indices[kept])
        values.append(matrix.data[kept])
    union = np.sort(np.concatenate(keys))
    union = union[np.append(True, union[1:] != union[:-1])]
    terms = np.zeros((len(matrices), len(union)))
    for term, key, value in zip(terms, keys, values, strict=True):
        term[np.searchsorted(union, key)] = value
    starts = np.searchsorted(union, np.arange(count + 1) * count)
    return _pde.Pattern(starts.astype(np.int32), (union % count).astype(np.int32)), terms
