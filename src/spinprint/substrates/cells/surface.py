"""A closed surface of triangles."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

MAX_FACES = 2_000_000


@dataclass(frozen=True, eq=False)
class Surface:
    """Normals point out of the enclosed water, and each edge is used equally in both directions.

    Faces may have no area, and an edge may have more than two faces.
    """

    vertices_um: np.ndarray  # (n, 3) float64
    faces: np.ndarray  # (m, 3) int32

    @cached_property
    def volume_um3(self) -> float:
        return float(cone_volumes(self.vertices_um, self.faces).sum())

    @cached_property
    def area_um2(self) -> float:
        return float(face_areas(self.vertices_um, self.faces).sum())

    def save(self, folder: Path | str) -> None:
        """Write mesh.ply (µm, double precision) for the user and mesh.npz for `load`."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(folder / "mesh.npz", vertices=self.vertices_um, faces=self.faces)
        # trimesh exports single precision, which would blur a cell far from the origin.
        header = (
            "ply\nformat binary_little_endian 1.0\ncomment micrometres\n"
            f"element vertex {len(self.vertices_um)}\n"
            "property double x\nproperty double y\nproperty double z\n"
            f"element face {len(self.faces)}\nproperty list uchar int vertex_indices\nend_header\n"
        )
        rows = np.empty(len(self.faces), [("count", "u1"), ("corners", "<i4", 3)])
        rows["count"], rows["corners"] = 3, self.faces
        body = self.vertices_um.astype("<f8").tobytes() + rows.tobytes()
        (folder / "mesh.ply").write_bytes(header.encode() + body)

    @classmethod
    def load(cls, folder: Path | str) -> Surface:
        with np.load(Path(folder) / "mesh.npz") as saved:
            return cls(saved["vertices"], saved["faces"])


def area_vectors(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Each face's normal times its area."""
    first = vertices[faces[:, 0]]
    return np.cross(vertices[faces[:, 1]] - first, vertices[faces[:, 2]] - first) / 2


def face_areas(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    return np.linalg.norm(area_vectors(vertices, faces), axis=1)


def cone_volumes(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Signed volumes between each face and the mean vertex. A closed piece's sum is its volume."""
    offsets = vertices[faces[:, 0]] - vertices.mean(axis=0)
    return dot(offsets, area_vectors(vertices, faces)) / 3


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", a, b)


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Label the connected parts of a graph of `count` nodes with links from a to b."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)
