"""A scan's own b-values and directions: given, in its header, or in the files beside it."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from spinprint.dictionary.legendre import Integers
from spinprint.inputs.errors import InputError
from spinprint.model.gradients import Gradients, Table
from spinprint.model.gradients import read_gradients as _read
from spinprint.protocols.directions import B0_S_MM2
from spinprint.scans.images import Image
from spinprint.scans.names import table_beside
from spinprint.scans.peaks import to_gradient_axes

# MRtrix takes directions whose lengths differ from 1 by more than this to scale the b-values.
SCALED_LENGTH = 0.005

log = logging.getLogger("spinprint")


def read_gradients(bval: Table | None, bvec: Table | None, averaged: bool) -> Gradients | None:
    return _read(bval, bvec)


@dataclass(frozen=True)
class Match:
    """How the volumes that are kept meet a protocol."""

    table: Gradients | None  # for which to prepare the dictionary; None for the protocol's own
    measured: tuple[int, str]  # the number of its rows, and their source for messages
    rows: Integers  # those that are kept


def match_protocol(
    source: str, volumes: int, kept: Integers, table: Gradients | None, protocol: Gradients
) -> Match:
    """A scan that is as long as the protocol has its excluded rows taken out only afterwards,
    since a row's place may be what tells its timing."""
    if volumes != len(protocol.b_s_mm2):
        source += ", less what is excluded," * (len(kept) < volumes)
        return Match(table and cut(table, kept), (len(kept), source), np.arange(len(kept)))
    if table:
        b, direction = protocol.b_s_mm2.copy(), protocol.direction.copy()
        b[kept], direction[kept] = table.b_s_mm2[kept], table.direction[kept]
        table = replace(table, b_s_mm2=b, direction=direction)
    return Match(table, (volumes, source), kept)


def cut(table: Gradients, rows: Integers) -> Gradients:
    return replace(table, b_s_mm2=table.b_s_mm2[rows], direction=table.direction[rows])


def find_table(
    scan: Image,
    bval: Table | None,
    bvec: Table | None,
    look_beside: bool,
    averaged: bool,
    excluded: list[int],
) -> Gradients | None:
    """The table for all of the scan's volumes, or None if it has none.

    If `averaged`, a weighted volume may have no direction. An excluded one always may.
    """
    source = None
    if bval is None and bvec is None:
        if scan.scheme is not None:
            bval, bvec = _from_scheme(scan)
            source = f"the dw_scheme of {scan.path}"
        elif look_beside:
            bval, bvec = table_beside(scan.path) or (None, None)
    try:
        table = read_gradients(bval, bvec, averaged=averaged or bool(excluded))
    except InputError as error:
        raise InputError(f"{source}: {error}" if source else str(error)) from None
    if table is None:
        return None
    table = replace(table, source=source or table.source)
    if len(table.b_s_mm2) != scan.volumes:
        raise InputError(
            f"{scan.path} has {scan.volumes} measurements, "
            f"but {table.source} has {len(table.b_s_mm2)} b-values"
        )
    traces = np.flatnonzero((table.b_s_mm2 > B0_S_MM2) & ~table.direction.any(axis=1))
    if not averaged and len(left := np.setdiff1d(traces, excluded)):
        raise InputError(
            f"{table.source}: volume {left[0]} has a b of {table.b_s_mm2[left[0]]:g} s/mm² but no "
            "direction. If it is a trace-weighted image, exclude it too, or use model powder"
        )
    return table


def _from_scheme(scan: Image) -> tuple[np.ndarray, np.ndarray]:
    """MRtrix's directions are in the scanner's frame."""
    assert scan.scheme is not None
    vectors, b = np.nan_to_num(scan.scheme[:, :3]), scan.scheme[:, 3]
    length = np.linalg.norm(vectors, axis=1)
    length[length == 0] = 1
    if (np.abs(length - 1) > SCALED_LENGTH).any():
        b = b * length**2
    return b, vectors / length[:, None] @ to_gradient_axes("scanner", scan.affine).T


def warn_of_unused_table(scan: Image, protocol: Gradients) -> None:
    """Tell the user of a table beside the scan that was not read, if it is not the protocol's."""
    if not (files := table_beside(scan.path)):
        return
    try:
        own = read_gradients(*files, averaged=True)
    except InputError:
        return
    assert own
    if len(own.b_s_mm2) == len(protocol.b_s_mm2):
        same_b = np.isclose(own.b_s_mm2, protocol.b_s_mm2, rtol=0.02, atol=B0_S_MM2)
        cosine = np.abs(np.sum(own.direction * protocol.direction, axis=1))
        aimed = (own.b_s_mm2 > B0_S_MM2) & own.direction.any(1) & protocol.direction.any(1)
        if same_b.all() and (cosine[aimed] > np.cos(np.radians(2))).all():
            return
    log.warning(
        "%s and %s differ from %s, whose measurements are taken to be the scan's; "
        "give them as bval and bvec to use them",
        *(*files, protocol.source),
    )
