"""From the contents of a file to one body's arrays: each cell once, no spare nodes, and the tags of its entities."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import CellType

from cn_dolfinx.meshes.aligning import align
from cn_dolfinx.meshes.contents import KINDS, USE_CELLS, Block, Contents, shape
from cn_dolfinx.meshes.converting import complete, split_mixed
from cn_dolfinx.meshes.orders import distinct, entity_numbers, is_among


@dataclass
class Arrays:
    """A mesh in the order of DOLFINx, and for each dimension layers of the corners of entities and their tags.

    ``file_numbers`` are those of the points in the file, if they are to be kept and have gaps.
    """

    cell_type: CellType
    degree: int
    cells: np.ndarray
    points: np.ndarray
    tagged: dict[int, list[tuple[np.ndarray, np.ndarray]]]
    file_numbers: np.ndarray | None


def _cells(contents: Contents) -> Block:
    if (dim := max((block.dim for block in contents.blocks), default=0)) < 2:
        raise ValueError(" Also, ".join([f"it holds no 2D or 3D cells. {contents.advice}", *contents.notes]))
    blocks = [block for block in contents.blocks if block.dim == dim]
    if len(kinds := sorted({block.kind for block in blocks})) > 1:
        raise ValueError(
            f"it mixes the cell types {' and '.join(kinds)}. Mesh with one type: in Gmsh, recombine no surface, or "
            "set Mesh.SubdivisionAlgorithm to 1 (all quadrilaterals) or 2 (all hexahedra)."
        )
    if kinds[0] not in KINDS:
        raise ValueError(f"cells of type {kinds[0]} are not supported. {USE_CELLS}")
    return distinct(blocks)


def _in_own_dimension(points: np.ndarray, dim: int, advice: str) -> np.ndarray:
    if not np.isfinite(points).all():
        raise ValueError("some of its coordinates are NaN or infinite. Mesh the body again.")
    if points.shape[1] == dim:
        return points
    extent = np.ptp(points, axis=0)
    normal = 2 - extent[::-1].argmin()
    if extent[normal] > 1e-9 * extent.max():
        raise ValueError(
            "its cells are 2D, but do not lie in a plane parallel to xy, xz or yz. Turn a plane body into one of "
            f"these; shells are not supported. If this is the surface of a solid, its cells are missing. {advice}"
        )
    return np.delete(points, normal, axis=1)


def _layers(corners: np.ndarray, tags: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Layers that hold each entity at most once, as MeshTags must. The first has the tag of its smallest group."""
    entities = entity_numbers(corners)
    rows = np.unique(np.c_[entities, tags], axis=0, return_index=True)[1]
    _, group, sizes = np.unique(tags[rows], return_inverse=True, return_counts=True)
    rows = rows[np.lexsort((sizes[group], entities[rows]))]
    depths = np.arange(len(rows)) - np.searchsorted(entities[rows], entities[rows])
    parts = [rows[depths == depth] for depth in range(depths.max() + 1)]
    return [(corners[part], tags[part]) for part in parts]


def _tagged(contents: Contents, cell_type: CellType, cells: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """The corners and tags of the elements that are entities of the cells. Others, such as beams, are left out."""
    topology, tagged = basix.topology(basix.CellType[cell_type.name]), {}
    labels = {group: repr(name) for name, group in contents.names.items()}
    for kind in sorted({shape(block.kind) for block in contents.blocks}):
        blocks = [block for block in contents.blocks if shape(block.kind) == kind]
        dim, corners = blocks[0].dim, Block(kind, np.concatenate([b.corners() for b in blocks])).ordered_nodes()
        tags = np.concatenate([np.full(len(b.nodes), np.nan) if b.tags is None else b.tags for b in blocks])
        entities, has_tag = cells[:, topology[dim]].reshape(-1, len(topology[dim][0])), ~np.isnan(tags)
        fits = is_among(corners, entities) if dim < len(topology) - 1 else np.full(len(tags), True)
        if (fits & has_tag).any():
            tagged[dim] = corners[fits & has_tag], tags[fits & has_tag].astype(np.int32)
        strays = [(dim, int(tag)) for tag in np.unique(tags[~fits & has_tag])]
        # Gmsh saves the centres of circles as elements, which nobody misses.
        if strays or (dim and not fits.all()):
            groups = "".join(f" The group {labels.get(group, group[1])} has elements off the body." for group in strays)
            contents.notes.append(
                f"the elements of type {kind} that are no part of any cell are left out.{groups} Give a rigid tool as "
                "an obstacle. In Gmsh, embed such elements in the body, or put what they bound in a physical group."
            )
    present = {(dim, tag) for dim, (_, tags) in tagged.items() for tag in np.unique(tags).tolist()}
    contents.names = {name: group for name, group in contents.names.items() if group in present}
    return tagged


def clean(contents: Contents) -> Arrays:
    """The arrays of the mesh. What the user should know is added to ``contents.notes``."""
    blocks = contents.blocks = [block for block in contents.blocks if len(block.nodes)]
    if blocks and not len(contents.points):
        raise ValueError(f"it holds no points. {contents.advice}")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(contents.points) for block in blocks):
        raise ValueError("it is damaged: some elements refer to nodes that it does not hold. Save it again.")
    complete(contents)
    split_mixed(contents)
    body = _cells(contents)
    cell_type, degree = KINDS[body.kind]
    tagged = _tagged(contents, cell_type, body.ordered_nodes())
    used, cells = np.unique(body.ordered_nodes(), return_inverse=True)
    points = _in_own_dimension(contents.points[used].astype(np.float64), body.dim, contents.advice)
    align(cell_type, degree, cells, points)
    layers = {dim: _layers(np.searchsorted(used, corners), tags) for dim, (corners, tags) in sorted(tagged.items())}
    has_gaps = contents.keeps_numbers and used[-1] >= len(used)
    return Arrays(cell_type, degree, cells, points, layers, used if has_gaps else None)
