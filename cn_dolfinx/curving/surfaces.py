"""A smooth surface through the vertices of a solid's boundary. Local.

The boundary is cut along its creases: sharp edges, the borders of flat faces, and the ends of exact cylinders, spheres
and cones. Each facet takes the best of the quadrics that are fitted round it and its neighbours, as in an essentially
non-oscillatory scheme. A crease is a curve of its own, which is then drawn onto the surfaces at its sides.
"""

import numpy as np
from numpy.linalg import norm
from scipy.sparse import csr_array

from cn_dolfinx.curving.curves import EXACT, FLAT, Bulges, curve_bulges, turn
from cn_dolfinx.curving.patches import Patches
from cn_dolfinx.curving.quadrics import Quadrics, fit
from cn_dolfinx.meshes.cells import chunks

_OFF_CENTRE = 4.0  # a neighbour's fit must be this many times better, as the errors of centred ones cancel at an edge
_ROUGH = 10 * EXACT  # of its height; a fit that misses by more, beside an exact one, belongs to another surface
_KINK = 0.01  # radians between exact surfaces; a smaller angle changes a bulge by under 1e-4 of itself
_PLANE_ERROR = 1e-3  # of the least error of a curved surface, so that a flat face outweighs it
_CUTS = 2  # one parts the cylinders from a narrow fillet, and the next its pieces from each other
_PROJECTIONS = 3  # steps of Newton's method, which starts within a few percent of the radius


def _fits(patches: Patches, is_smooth: np.ndarray, is_flat: np.ndarray) -> Quadrics:
    """One for each facet."""
    normals, (around, points, is_ruled) = patches.normals, patches.stencils(is_smooth)
    fits = Quadrics.planes(patches.points[patches.facets].mean(axis=1), normals)
    spreads = (around @ (normals[:, :, None] * normals[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
    sizes = np.diff(points.indptr)
    for size in np.unique(sizes[~is_flat]):
        for rows in chunks(np.flatnonzero((sizes == size) & ~is_flat)):
            clouds = patches.points[points.indices[points.indptr[rows, None] + np.arange(size)]]
            for whole, part in zip(fits, fit(clouds, fits.chosen(rows), spreads[rows], is_ruled[rows]), strict=True):
                whole[rows] = part
    return fits.chosen(_extended(patches, around, fits, _best(around, fits)))


def _best(around: csr_array, fits: Quadrics) -> np.ndarray:
    """For each facet, the best of the fits whose points include its own."""
    centres, facets = around.nonzero()
    is_own, is_exact = centres == facets, fits.is_exact
    # Four lines that are symmetric lie on a cylinder by chance. A true one is exact round the next facets too.
    support = is_exact * (around @ is_exact) / around.sum(axis=1)
    order = np.lexsort(
        (centres, ~is_own, fits.errors[centres] * np.where(is_own, 1, _OFF_CENTRE), -support[centres], facets)
    )
    return centres[order[np.searchsorted(facets[order], np.arange(len(support)))]]


def _extended(patches: Patches, around: csr_array, fits: Quadrics, choice: np.ndarray) -> np.ndarray:
    """The choice of fits, with the exact ones handed on to the next facets whose corners lie on them."""
    givers, takers = around.nonzero()
    choice, is_new = choice.copy(), fits.is_exact[choice]
    while len(rows := np.flatnonzero(is_new[givers] & ~fits.is_exact[choice[takers]])):
        offered = fits.chosen(choice[givers[rows]])
        misses = offered.distances(patches.points[patches.facets[takers[rows]]]).max(axis=1)
        rows = rows[misses <= EXACT * offered.heights]
        choice[takers[rows]] = choice[givers[rows]]
        is_new = np.isin(np.arange(len(choice)), takers[rows])
    return choice


def _borders(patches: Patches, fits: Quadrics) -> np.ndarray:
    """The joints at which an exact surface ends."""
    is_exact, is_rough = fits.is_exact[patches.pairs], fits.errors > _ROUGH * fits.heights
    points = patches.points[patches.edges[patches.joints, :1]]
    first, second = (fits.chosen(side).towards(points, 0 * points[:, 0])[0] for side in patches.pairs.T)
    is_kink = is_exact.all(axis=1) & (turn(first, second) > _KINK)
    return is_kink | (is_exact & is_rough[patches.pairs[:, ::-1]]).any(axis=1)


def _projected(fits: Quadrics, corners: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    for _ in range(_PROJECTIONS):
        normals, ways = fits.towards(corners, offsets)
        offsets = offsets + ways[:, None] * normals
    return offsets


def _sums(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros((rows.max(initial=-1) + 1, *values.shape[1:]))
    np.add.at(sums, rows, values)
    return sums


def _on_creases(curve: Bulges, ends: np.ndarray, edges: np.ndarray, sides: Quadrics, weights: np.ndarray) -> np.ndarray:
    """The least squares of the distances from a curve's middles and from the sides of its edges, over their errors."""
    own = 1 / (curve.errors + FLAT * norm(ends[:, 1] - ends[:, 0], axis=1)) ** 2
    offsets, weights = curve.offsets, (weights / own[edges])[:, None]
    for _ in range(_PROJECTIONS):
        normals, ways = sides.towards(ends[edges], offsets[edges])
        matrices = np.eye(3) + _sums(edges, (weights * normals)[:, :, None] * normals[:, None])
        pulls = curve.offsets - offsets + _sums(edges, weights * ways[:, None] * normals)
        offsets = offsets + np.linalg.solve(matrices, pulls[:, :, None])[:, :, 0]
    return offsets


def _on_edges(patches: Patches, fits: Quadrics, is_crease: np.ndarray, angle: float) -> np.ndarray:
    edges, sides = patches.sides.ravel(), fits.chosen(np.arange(len(patches.facets)).repeat(np.size(patches.sides, 1)))
    ends = patches.points[patches.edges]
    lengths = norm(ends[:, 1] - ends[:, 0], axis=1)
    weights = 1 / (sides.errors + FLAT * lengths[edges] * np.where(sides.heights > 0, 1, _PLANE_ERROR)) ** 2
    offsets = _sums(edges, weights[:, None] * _projected(sides, ends[edges], np.zeros((len(edges), 3))))
    offsets /= _sums(edges, weights)[:, None]
    rows, curve = np.flatnonzero(is_crease[edges]), curve_bulges(patches.points, patches.edges[is_crease], angle)
    numbers = np.cumsum(is_crease) - 1
    offsets[is_crease] = _on_creases(curve, ends[is_crease], numbers[edges[rows]], sides.chosen(rows), weights[rows])
    # A fit to a rough surface can be wild. No edge of a smooth one is an arc of more than twice the angle.
    greatest = lengths / 2 * np.tan(angle / 2)
    return offsets * (greatest / np.maximum(norm(offsets, axis=1), greatest + np.finfo(float).tiny))[:, None]


def surface_bulges(points: np.ndarray, facets: np.ndarray, normals: np.ndarray, angle: float) -> Bulges:
    """At the middles of each facet's edges, and then of a quadrilateral itself, with one error for each facet."""
    patches = Patches(points, facets, normals)
    is_smooth = patches.turns <= angle + FLAT
    is_flat = patches.flats(is_smooth)
    is_smooth &= (patches.turns < FLAT) | ~is_flat[patches.pairs].any(axis=1)
    fits = _fits(patches, is_smooth, is_flat)
    for _ in range(_CUTS):
        if not (is_border := is_smooth & _borders(patches, fits)).any():
            break
        is_smooth &= ~is_border
        fits = _fits(patches, is_smooth, is_flat)
    offsets = _on_edges(patches, fits, patches.creases(is_smooth), angle)[patches.sides]
    if facets.shape[1] == 4:
        blended = offsets.sum(axis=1) / 2
        middles = np.where(fits.is_exact[:, None], _projected(fits, points[facets], blended), blended)
        offsets = np.concatenate([offsets, middles[:, None]], axis=1)
    return Bulges(offsets, fits.errors)
