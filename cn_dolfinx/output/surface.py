"""What a picture shows of the body: a 2D body's cells, or a 3D body's boundary and cut face."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.output.grid import Patches, default_subdivisions, gather_patches, validate
from cn_dolfinx.output.support import Support, support_of
from cn_dolfinx.output.view import View
from cn_dolfinx.spaces.deformation import Deformation

if TYPE_CHECKING:
    import pyvista

_INSET = 1e-3  # of the way into a cell: enough to tell on which side of a facet it lies, too little for it to bend


@dataclass(frozen=True)
class Surface:
    """The parts of a picture. Faces hold the field, if there is one, as the point data ``value``.

    Attributes:
        skin: The boundary of a 3D body, without the half that is cut away.
        section: The plane faces: a 2D body, or the cut face. They may overlap.
        edges: The edges of the cells on both, as segments ``(segments, 2, 3)``.
        outline: The border of the section and the sharp edges of the skin, as segments.
        rim: The border of the section, with the field as a fourth coordinate: ``(segments, 2, 4)``.
            In 2D the body lies on its left.
        support: Where the field is not zero.
        label: The name of the field, or None.
        cell_size: The width of a typical cell.
    """

    skin: "pyvista.DataSet | None"
    section: "pyvista.DataSet | None"
    edges: np.ndarray
    outline: np.ndarray
    rim: np.ndarray
    support: Support
    label: str | None
    cell_size: float

    def _faces(self) -> list["pyvista.DataSet"]:
        return [faces for faces in (self.skin, self.section) if faces is not None]

    def bounds(self, view: View) -> np.ndarray:
        """The least and greatest coordinates ``(2, 3)`` along the axes of the view."""
        seen = np.concatenate([np.empty((0, 3)), *(faces.points for faces in self._faces())]) @ view.axes.T
        return np.array([seen.min(axis=0, initial=np.inf), seen.max(axis=0, initial=-np.inf)])

    def box(self) -> np.ndarray:
        """Likewise along the axes of space."""
        return self.bounds(View(np.eye(3)))

    def value_range(self) -> tuple[float, float]:
        """The least and greatest value of the field; (inf, -inf) if there is none."""
        values = np.concatenate([[], *(faces["value"] for faces in self._faces() if self.label is not None)])
        return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def checked_fields(y: Deformation, field: fem.Function | None) -> list[fem.Function]:
    """The field as a list, once it and y are known to be fit for a picture. Collective."""
    fields = [] if field is None else [field]
    validate(y, fields)
    if field is not None and len(field.ufl_shape) > 1:
        raise ValueError(f"The field {field.name!r} has the shape {field.ufl_shape}. Pass a scalar or a vector.")
    return fields


def _coloured(patches: Patches) -> "pyvista.UnstructuredGrid":
    scalars = {}
    for values in patches.fields.values():
        scalars["value"] = values if values.ndim == 2 else np.linalg.norm(values, axis=2)
    return replace(patches, fields=scalars).grid()


def _pairs(lines: "pyvista.PolyData") -> np.ndarray:
    return lines.triangulate(pass_lines=True).lines.reshape(-1, 3)[:, 1:] if lines.n_cells else np.empty((0, 2), int)


def _segments(lines: "pyvista.PolyData") -> np.ndarray:
    return np.asarray(lines.points, dtype=float)[_pairs(lines)]


def _with_values(lines: "pyvista.DataSet", pairs: np.ndarray) -> np.ndarray:
    return np.column_stack([lines.points, lines.point_data.get("value", np.zeros(lines.n_points))])[pairs]


def _distinct(segments: np.ndarray, tolerance: float) -> np.ndarray:
    """Each segment once, as translucent lines darken where they are drawn twice."""
    keys = np.rint(segments.mean(axis=1) / tolerance + 0.123)  # the shift keeps round coordinates off the ties
    return segments[np.unique(keys, axis=0, return_index=True)[1]]


def _faces_of(grid: "pyvista.DataSet") -> "pyvista.PolyData":
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter  # keeps points apart, so that fields may jump

    import pyvista  # isort: skip

    extraction = vtkDataSetSurfaceFilter()
    extraction.SetInputData(grid)
    extraction.Update()
    return pyvista.wrap(extraction.GetOutput())


def _borders(faces: "pyvista.PolyData", sharp: bool = False) -> np.ndarray:
    return _segments(
        faces.extract_feature_edges(50, feature_edges=sharp, manifold_edges=False, non_manifold_edges=False)
    )


def _clip(grid: "pyvista.DataSet", normal: np.ndarray, level: float) -> "pyvista.DataSet | None":
    from vtkmodules.vtkFiltersGeneral import vtkTableBasedClipDataSet  # keeps points apart, too

    import pyvista  # isort: skip

    grid.point_data["depth"] = level - grid.points @ normal
    clip = vtkTableBasedClipDataSet()
    clip.SetInputData(grid)
    clip.SetInputArrayToProcess(0, 0, 0, 0, "depth")
    clip.Update()
    kept = pyvista.wrap(clip.GetOutput())
    return kept if kept.n_cells else None


def _clip_segments(segments: np.ndarray, normal: np.ndarray, level: float) -> np.ndarray:
    segments = segments[(segments @ normal < level).any(axis=1)]
    heights = segments @ normal - level
    rows, ends = np.nonzero(heights > 0)
    share = heights[rows, ends] / (heights[rows, ends] - heights[rows, 1 - ends])
    segments[rows, ends] += share[:, None] * (segments[rows, 1 - ends] - segments[rows, ends])
    return segments


def _plane(boundary: Patches, inside: Patches, cells: Patches) -> tuple[Any, ...]:
    """The skin, section, edges, outline and rim of a 2D body. ``inside`` is the boundary, moved a little inwards."""
    border = _coloured(boundary)
    pairs = border.cells.reshape(-1, 3)[:, 1:]
    rim = _with_values(border, pairs)
    inwards = (inside.points - boundary.points).reshape(-1, 3)[pairs].sum(axis=1)
    is_reversed = np.cross(rim[:, 1, :3] - rim[:, 0, :3], inwards)[:, 2] < 0
    rim[is_reversed] = rim[is_reversed, ::-1]
    return None, _coloured(cells), _segments(cells.edges()), _segments(boundary.edges()), rim


def _solid(boundary: Patches, crossed: Patches | None, normal: Any, level: float) -> tuple[Any, ...]:
    """The skin, section, edges, outline and rim of a 3D body."""
    skin, section, edges = _coloured(boundary), None, _segments(boundary.edges())
    size = skin.length
    joined = _faces_of(skin).clean(tolerance=1e-9 * size).compute_normals(point_normals=False)
    outline, rim = _borders(joined, sharp=True), np.empty((0, 2, 4))
    if crossed is not None:
        edges, outline = (_clip_segments(each, normal, level) for each in (edges, outline))
        border = joined.slice(normal, origin=level * normal)
        rim = _with_values(border, _pairs(border))
        skin, outline = _clip(skin, normal, level), np.concatenate([outline, rim[:, :, :3]])
        if len(crossed.points) and (rest := _clip(_coloured(crossed), normal, level)) is not None:
            faces = _faces_of(rest)
            section = _faces_of(faces.extract_points(abs(faces["depth"]) < 1e-7 * size, adjacent_cells=False))
            edges = np.concatenate([edges, _borders(section)])
    return skin, section, _distinct(edges, 1e-4 * size), outline, rim


def gather_surface(
    y: Deformation, fields: list[fem.Function], view: View, *, must_cut: bool = True
) -> tuple[Surface | None, View]:
    """The surface on rank 0, and the view with the place of its cut settled. Collective."""
    steps = default_subdivisions(y, fields)
    support = support_of(fields[0]) if fields else Support.BODY
    boundary = gather_patches(y, fields, boundary=True, subdivisions=steps)
    cells, inside, level, normal = None, None, 0.0, view.normal
    if y.dim == 2:
        cells = gather_patches(y, fields, subdivisions=steps)
        inside = gather_patches(y, boundary=True, subdivisions=steps, inset=_INSET)
    elif normal is not None:
        heights = None if boundary is None else boundary.points @ normal
        low, high = y.comm.bcast(None if heights is None else (heights.min(), heights.max()))
        point = normal * (low + high) / 2 if view.point is None else view.point
        # Planes of symmetry lie on facets. Just behind them, the face shows the cells that stay.
        view, level = replace(view, point=point), point @ normal - 1e-5 * (high - low)
        if must_cut and not low < level < high:
            raise ValueError(
                f"The cut through {point.tolist()} misses the deformed body, which reaches from {low:.6g} to "
                f"{high:.6g} along the normal {(normal + 0).round(6).tolist()}. Choose a point inside it."
            )
        cells = gather_patches(
            y, fields, subdivisions=steps, select=lambda p: np.ptp(np.sign(p @ normal - level), axis=1) > 0
        )

    surface = None
    with collective(y.comm):
        if boundary is not None:
            drawn = cells if cells is not None and y.dim == 2 else boundary
            skin, section, edges, outline, rim = (
                _solid(boundary, cells, normal, level) if inside is None else _plane(boundary, inside, drawn)
            )
            label = next((f"{each.name} (magnitude)" if each.ufl_shape else each.name for each in fields), None)
            cell_size = float(np.median(np.ptp(drawn.points, axis=1).max(axis=1)))
            surface = Surface(skin, section, edges, outline, rim, support, label, cell_size)
    return surface, view
