"""Proves that patches with a common corner or edge meet nowhere else, and that a patch does not meet itself."""

import numpy as np

from cn_dolfinx.injectivity.patches import Patches, unit

_CHUNK = 4096  # pairs at a time, which keeps the temporaries in the cache


def _positive(rays: np.ndarray, directions: np.ndarray, clearance: float) -> np.ndarray:
    """Whether all rays ``(n, rays, dim)`` point along one of the directions ``(n, directions, dim)``."""
    return ((rays @ unit(directions).swapaxes(1, 2)).min(axis=1) > clearance).any(axis=1)


def _bisectors(edges: np.ndarray) -> np.ndarray:
    """Directions at equal angles to each two, and each three, of some unit vectors ``(n, vectors, dim)``.

    If the vectors lie on one side of a plane, the direction that has the most room is among these.
    """
    first, second = np.triu_indices(edges.shape[1], 1)
    found = [edges[:, first] + edges[:, second]]
    if edges.shape[2] == 2:
        # The sum of two nearly opposite vectors has lost its digits, and their difference has not.
        normals = (edges[:, :1] - edges[:, 1:])[:, :, ::-1] * [1, -1]
    else:
        normals = np.cross(np.roll(edges, 1, axis=1) - edges, np.roll(edges, 2, axis=1) - edges)
        differences = edges[:, first] - edges[:, second]
        normals = np.concatenate([normals, np.cross(np.cross(edges[:, first], differences), differences)], axis=1)
    return np.concatenate([*found, normals, -normals], axis=1)


def _apart_but_for_a_corner(a: Patches, b: Patches, shared: np.ndarray, clearance: float) -> np.ndarray:
    """Whether a plane through the common corner has the patches on its two sides."""
    rows, rays, edges = np.arange(len(a))[:, None], [], []
    for sign, patches, corner in (
        (-1, a, shared.any(axis=2).argmax(axis=1)),
        (1, b, shared.any(axis=1).argmax(axis=1)),
    ):
        apex, count = patches.corners[rows, corner[:, None]], a.net.shape[1]
        rays.append(sign * (patches.net[rows, (a.basis.corners[corner, None] + np.arange(1, count)) % count] - apex))
        edges.append(sign * (patches.corners[rows, (corner[:, None] + np.arange(1, a.dim)) % a.dim] - apex))
    both, chords = np.concatenate(rays, axis=1), unit(np.concatenate(edges, axis=1))
    apart = _positive(both, chords.sum(axis=1, keepdims=True), clearance)
    apart[~apart] = _positive(both[~apart], _bisectors(chords[~apart]), clearance)
    return apart


def _derivatives(patches: Patches, direction: np.ndarray) -> np.ndarray:
    return np.einsum("pmck,pc->pmk", patches.net[:, patches.basis.raised], direction)


def _one_sheet(a: Patches, b: Patches, shared: np.ndarray, clearance: float) -> np.ndarray:
    """For a patch and itself, or two triangles with a common edge: whether together they are injective.

    They are if, in some projection, no derivative along the edge is parallel to one across it.
    """
    # Round-off turns a difference of two coefficients by less than this.
    margin = clearance * a.basis.degree / np.maximum(np.minimum(a.radii, b.radii), clearance)
    if a.dim == 2:
        steps = np.diff(a.net, axis=1)
        return (unit(steps) @ unit(steps.sum(axis=1))[:, :, None]).min(axis=(1, 2)) > margin
    itself = shared.sum(axis=(1, 2)) == 3
    apex = np.where(itself, 0, shared.any(axis=2).argmin(axis=1))
    edge = np.eye(3)[(apex + 1) % 3] - np.eye(3)[(apex + 2) % 3]
    along = np.concatenate([_derivatives(a, edge), _derivatives(b, np.einsum("pi,pij->pj", edge, shared))], axis=1)
    inwards = 1.5 * np.eye(3) - 0.5
    other = np.where(itself[:, None], inwards[apex], -inwards[shared.any(axis=1).argmin(axis=1)])
    across = [_derivatives(a, inwards[apex]), _derivatives(b, other)]

    u = unit(along.mean(axis=1))
    means = [side.mean(axis=1) for side in across]
    v = unit(np.add(*(unit(mean - (mean * u).sum(axis=1, keepdims=True) * u) for mean in means)))
    plane = np.stack([v, u], axis=2)
    first, second = (np.arctan2(*np.moveaxis(z @ plane, 2, 0)) for z in (along, np.concatenate(across, axis=1)))
    least, greatest = second.min(axis=1) - first.max(axis=1), second.max(axis=1) - first.min(axis=1)
    folded = (unit(means[0]) * v).sum(axis=1) < margin
    return (least > margin) & (greatest < np.pi - margin) & ~folded


def _proved(a: Patches, b: Patches, clearance: float) -> np.ndarray:
    shared = a.labels[:, :, None] == b.labels[:, None]
    common = shared.sum(axis=(1, 2))
    proved = np.zeros(len(a), dtype=bool)
    for rows, test in ((common == 1, _apart_but_for_a_corner), (common > 1, _one_sheet)):
        if rows.any():
            proved[rows] = test(a[rows], b[rows], shared[rows], clearance)
    return proved


def meet_only_at_joint(patches: Patches, pairs: np.ndarray, clearance: float) -> np.ndarray:
    """For pairs ``(2, n)`` of joined patches, whether that is proved with room for round-off of size ``clearance``."""
    parts = np.array_split(pairs, pairs.shape[1] // _CHUNK + 1, axis=1)
    return np.concatenate([_proved(patches[first], patches[second], clearance) for first, second in parts])
