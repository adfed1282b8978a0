"""Tags that are kept in a second file."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from cn_dolfinx.meshes.contents import Contents

_SAME_PLACE = 1e-6  # of the largest coordinate, since one of the files may be in single precision


def _numbers(points: np.ndarray, others: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The number among ``points`` of each of the other file's nodes that is used."""
    points, others = (np.pad(x.astype(float), ((0, 0), (0, 3 - x.shape[1]))) for x in (points, others))
    tolerance = _SAME_PLACE * abs(points).max()
    if used.max() < len(points) and abs(points[used] - others[used]).max() <= tolerance:
        return used
    distances, nearest = KDTree(points).query(others[used], k=2)
    if (far := distances[:, 0] > tolerance).any():
        raise ValueError(
            f"its tagged node at {others[used[far.argmax()]]} is no node of the mesh. Write both files from one mesh."
        )
    if (twice := distances[:, 1] <= 2 * distances[:, 0]).any():
        raise ValueError(
            f"its nodes are numbered unlike those of the mesh, which has two nodes at {others[used[twice.argmax()]]}. "
            "Write both files with the same points."
        )
    return nearest[:, 0]


def add_tags(contents: Contents, other: Contents) -> None:
    """Take the tags of another file, in place of those of the same dimension.

    Its nodes are found by their numbers if it has no points or the same points, and otherwise by their places.
    """
    blocks = [block for block in other.blocks if block.tags is not None and len(block.nodes)]
    if not blocks:
        raise ValueError("it holds no tags. Write them as cell data of whole numbers.")
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    if used[0] < 0 or used[-1] >= (len(other.points) or len(contents.points)):
        raise ValueError("its elements refer to nodes that do not exist. Write both files from one mesh.")
    numbers = _numbers(contents.points, other.points, used) if len(other.points) else used
    dims = {block.dim for block in blocks}
    contents.blocks = [replace(block, tags=None) if block.dim in dims else block for block in contents.blocks]
    blocks = [replace(block, nodes=numbers[np.searchsorted(used, block.nodes)]) for block in blocks]
    top = max((block.dim for block in contents.blocks if len(block.nodes)), default=0)
    known = {tuple(row) for b in contents.blocks if b.dim == top and top in dims for row in np.sort(b.nodes).tolist()}
    if any(tuple(row) not in known for block in blocks if block.dim >= top for row in np.sort(block.nodes).tolist()):
        raise ValueError("it tags cells that the mesh does not have. Give the file of the cells first.")
    contents.blocks += blocks
    contents.names = {name: group for name, group in contents.names.items() if group[0] not in dims} | other.names
    contents.notes += other.notes
