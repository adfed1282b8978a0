"""A clean, oriented surface of triangles or segments."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cn_dolfinx.obstacles.arrays import as_polygons, simplices
from cn_dolfinx.obstacles.cleaning import clean
from cn_dolfinx.obstacles.files import read_polygons
from cn_dolfinx.obstacles.orienting import orient, turn_outwards

# Of the surface's size: a few roundings in single precision, which is that of most files.
_SAME_PLACE = 2e-7


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """Facets that share their vertices, have an area, and are oriented alike within each connected piece.

    The normal of a triangle (a, b, c) is (b - a) x (c - a), and that of a segment (a, b) is (b - a) x (0, 0, 1). Those
    of a closed piece point out of the solid.

    Attributes:
        points: ``(n, 3)``, also in 2D.
        facets: Their vertices ``(m, dim)``.
        pieces: The connected piece of each facet.
        is_closed: For each piece.
    """

    points: np.ndarray
    facets: np.ndarray
    pieces: np.ndarray
    is_closed: np.ndarray


def _assemble(points: np.ndarray, polygons: list[np.ndarray]) -> Polyhedron:
    points, facets = simplices(points, polygons)
    tolerance = _SAME_PLACE * float(np.ptp(points[facets.ravel()], axis=0).max())
    points, facets = clean(points, facets, tolerance)
    facets, pieces, is_closed = orient(points, facets)
    # Pieces that touch in a vertex each get their own, and unused vertices go.
    kept, numbers = np.unique(facets * len(is_closed) + pieces[:, None], return_inverse=True)
    points, facets = points[kept // len(is_closed)], numbers.reshape(facets.shape)
    return Polyhedron(points, turn_outwards(points, facets, pieces, is_closed, tolerance), pieces, is_closed)


def load_polyhedron(source: Any) -> Polyhedron:
    """From what :class:`RigidSurface` takes. The order and the orientation of the source's facets have no effect."""
    is_file = isinstance(source, str | os.PathLike)
    try:
        if not is_file:
            return _assemble(*as_polygons(source))
        return _assemble(*read_polygons(Path(source)))
    except ValueError as error:
        name = f"the surface '{Path(source)}'" if is_file else "the source of the RigidSurface"
        raise ValueError(f"Cannot use {name}: {error}") from error.__cause__
