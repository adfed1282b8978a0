"""Pictures, the grid behind them, and atomic files."""

import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from PIL import Image, ImageSequence
from scipy.spatial import KDTree

import cn_dolfinx as cn
from cn_dolfinx.output.captions import BAR_HEIGHT, COLOURS
from cn_dolfinx.output.files import atomic_path
from cn_dolfinx.output.grid import gather_patches
from cn_dolfinx.output.pictures import plot
from cn_dolfinx.output.support import Support, support_of
from cn_dolfinx.output.surface import gather_surface
from cn_dolfinx.output.view import choose_view
from cn_dolfinx.spaces.deformation import Deformation

FLAT = (CellType.triangle, CellType.quadrilateral)


def function(V, formula, name="f"):
    result = fem.Function(V, name=name)
    result.interpolate(lambda x: np.array(formula(x)))
    return result


def crossed(comm, h=0.25):
    """Two unit squares, moved to cover (0, 1.5) x (0, 1), with the values 1 on the left and 3 on the right."""
    mesh = cn.create_box_union(comm, [((0, 0), (1, 1)), ((2, 0), (3, 1))], h)
    y = function(cn.bfs_space(mesh), lambda x: [x[0] - 1.5 * (x[0] > 1.5), x[1]])
    return y, function(fem.functionspace(mesh, ("DG", 0)), lambda x: 1 + 2 * (x[0] > 1.5), "density")


def read(path):
    with Image.open(path) as image:
        return np.array(image).astype(int)


def crop(pixels):
    rows, columns = np.nonzero((pixels < 250).any(axis=2))
    return pixels[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def colour_at(body, right, up):
    return body[int((1 - up) * body.shape[0]), int(right * body.shape[1])]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell_type", [*FLAT, CellType.tetrahedron, CellType.hexahedron])
def test_grid_fills_the_deformed_body(cell_type, degree):
    dim = 2 if cell_type in FLAT else 3
    mesh = cn.create_box_union(MPI.COMM_SELF, [((0,) * dim, (1,) * dim)], 0.5, cell_type)
    V = fem.functionspace(mesh, ("Lagrange", degree, (dim,)))
    u = function(V, lambda x: [x[1] ** degree, 0 * x[0], x[2]][:dim])
    y, fields = Deformation(ufl.SpatialCoordinate(mesh) + u), [function(V, lambda x: x[:dim], "x")]
    cells, boundary = (gather_patches(y, fields, boundary=flag, subdivisions=3) for flag in (False, True))
    for grid in (cells.grid(), boundary.grid()):
        x = grid["x"].T
        np.testing.assert_allclose(grid.points.T, [x[0] + x[1] ** degree, x[1], 2 * x[2]], atol=1e-13)
    assert np.isclose(abs(x[:dim] - 0.5).max(axis=0), 0.5).all()
    grid = cells.grid()
    sizes = grid.compute_cell_sizes()["Area" if dim == 2 else "Volume"]
    np.testing.assert_allclose(sizes, (dim - 1) / grid.n_cells)


def test_edges_are_the_curved_edges_of_the_cells_alone():
    mesh = cn.create_box_union(MPI.COMM_SELF, [((0, 0), (1, 1))], 1)
    y = function(cn.bfs_space(mesh), lambda x: [x[0], x[1] + x[0] ** 2])
    edges = gather_patches(Deformation(y)).edges()
    parabola = np.sqrt(5) / 2 + np.arcsinh(2) / 4
    assert edges.n_cells == 4
    assert edges.compute_cell_sizes()["Length"].sum() == pytest.approx(2 + 2 * parabola, rel=3e-4)


def test_picture_has_true_aspect_true_colours_and_the_greater_value_on_top(tmp_path):
    y, field = crossed(MPI.COMM_SELF)
    path = tmp_path / "new" / "földer one" / "a.png"
    for values in ([1, 3, 3], [3, 3, 1]):
        assert plot(y, field, path, clim=(0, 4)) is None
        pixels = read(path)
        body, bar = crop(pixels[:-BAR_HEIGHT]), crop(pixels[-BAR_HEIGHT:])
        assert body.shape[1] / body.shape[0] == pytest.approx(1.5, rel=0.005)
        assert body.shape[1] > 0.95 * pixels.shape[1]
        for right, value in zip((0.1, 0.6, 0.9), values, strict=True):
            np.testing.assert_allclose(colour_at(body, right, 0.4), COLOURS(value / 4, bytes=True)[:3], atol=3)
            assert abs(bar[20] - colour_at(body, right, 0.4)).max(axis=1).argmin() / bar.shape[1] == pytest.approx(
                value / 4, abs=0.03
            )
        field.x.array[:] = 4 - field.x.array
    assert os.listdir(path.parent) == ["a.png"]


def test_without_a_field_the_overlap_is_darker(tmp_path):
    plot(crossed(MPI.COMM_SELF)[0], path=tmp_path / "a.jpg")
    body = crop(read(tmp_path / "a.jpg"))
    assert colour_at(body, 0.6, 0.4).sum() < colour_at(body, 0.1, 0.4).sum() - 20


def test_plotter_is_returned_and_a_constant_field_has_a_scale():
    mesh = cn.create_box_union(MPI.COMM_SELF, [((0, 0), (1, 1))], 1)
    u = fem.Function(cn.bfs_space(mesh))
    for value, limits in [((0, 0), (0, 1)), ((3, -4), (0, 10))]:
        cn.interpolate(u, value)
        plotter = plot(ufl.SpatialCoordinate(mesh) + u, u, title="ε = 1/2")
        mapper = plotter.actors["section"].mapper
        np.testing.assert_allclose(mapper.scalar_range, limits)
        np.testing.assert_allclose(mapper.dataset[mapper.array_name], np.hypot(*value))
        plotter.close()


def block(comm, cell_type, h=0.5):
    """The box (0, 2) x (0, 1) x (0, 1), from a unit cube, with the field x + 2 y + 3 z of the deformed position."""
    mesh = cn.create_box_union(comm, [((0, 0, 0), (1, 1, 1))], h, cell_type)
    y = function(fem.functionspace(mesh, ("Lagrange", 1, (3,))), lambda x: [2 * x[0], x[1], x[2]])
    return y, function(fem.functionspace(mesh, ("DG", 1)), lambda x: 2 * x[0] + 2 * x[1] + 3 * x[2])


def surface_of(y, field, cut=None, view=None):
    y = Deformation(y)
    return gather_surface(y, [field], choose_view(y.dim, cut, view))[0]


@pytest.mark.parametrize("cell_type", [CellType.tetrahedron, CellType.hexahedron])
@pytest.mark.parametrize(
    ("cut", "view", "area", "bounds"),
    [
        ("x", None, 1, (0, 1, 0, 1, 0, 1)),
        ("y", None, 2, (0, 2, 0.5, 1, 0, 1)),
        ("y", (0, 1, 1), 2, (0, 2, 0, 0.5, 0, 1)),
        ("z", None, 2, (0, 2, 0, 1, 0, 0.5)),
        (((0.7, 0, 0), (1, -1, 0)), None, np.sqrt(2), (0, 1.7, 0, 1, 0, 1)),
    ],
)
def test_cut_removes_the_near_half_and_shows_the_field_on_its_face(cell_type, cut, view, area, bounds):
    surface = surface_of(*block(MPI.COMM_SELF, cell_type), cut, view)
    assert surface.section.area == pytest.approx(area)
    np.testing.assert_allclose(surface.skin.bounds, bounds, atol=1e-4)
    for faces in (surface.skin, surface.section):
        np.testing.assert_allclose(faces["value"], faces.points @ (1, 2, 3), atol=1e-6)
    if cut == "z":
        on_face = surface.edges[(surface.edges[:, :, 2] > 0.49).all(axis=1)]
        diagonals = 4 * np.hypot(1, 0.5) * (cell_type == CellType.tetrahedron)
        assert np.linalg.norm(on_face[:, 0] - on_face[:, 1], axis=1).sum() == pytest.approx(9 + diagonals, rel=1e-3)


def test_cut_face_has_true_colours(tmp_path):
    plot(*block(MPI.COMM_SELF, CellType.hexahedron), tmp_path / "a.png", cut="y", view=(0, -1, 0), clim=(0, 7))
    body = crop(read(tmp_path / "a.png")[:-BAR_HEIGHT])
    assert body.shape[1] / body.shape[0] == pytest.approx(2, rel=0.005)
    for right, up in [(0.1, 0.2), (0.8, 0.7)]:
        expected = COLOURS((2 * right + 1 + 3 * up) / 7, bytes=True)[:3]
        np.testing.assert_allclose(colour_at(body, right, up), expected, atol=4)


def test_bad_cuts_and_views_are_refused():
    y = block(MPI.COMM_SELF, CellType.hexahedron)[0]
    for cut in ["w", 1, (0, 0, 1), ((0, 0, 0), (0, 0, 0)), ((0, np.nan, 0), (0, 0, 1))]:
        with pytest.raises(ValueError, match="cut must be"):
            plot(y, cut=cut)
    with pytest.raises(ValueError, match="view must be"):
        plot(y, view=(1, 0))
    with pytest.raises(ValueError, match="misses the deformed body"):
        plot(y, cut=((3, 0, 0), (1, 0, 0)))
    with pytest.raises(ValueError, match="needs a 3D body"):
        plot(crossed(MPI.COMM_SELF)[0], cut="y")


@pytest.mark.parallel
def test_what_is_drawn_does_not_depend_on_the_ranks():
    for model, cut in [
        (crossed, None),
        (lambda comm: block(comm, CellType.tetrahedron), "y"),
        (lambda comm: block(comm, CellType.hexahedron, h=1), "z"),  # leaves ranks empty
    ]:
        together = surface_of(*model(MPI.COMM_WORLD), cut)
        assert (together is None) == (MPI.COMM_WORLD.rank > 0)
        if together is not None:
            alone = surface_of(*model(MPI.COMM_SELF), cut)
            # A cell's vertices may be numbered in another order, so the parts are compared as sets of points.
            for part in (
                lambda s: s.edges.mean(axis=1),
                lambda s: s.outline.mean(axis=1),
                lambda s: np.column_stack([s.section.points, s.section["value"]]),
            ):
                assert part(together).shape == part(alone).shape
                assert KDTree(part(together)).query(part(alone))[0].max() < 1e-9


def frames(path):
    with Image.open(path) as image:
        return [np.array(frame.convert("RGB")).astype(int) for frame in ImageSequence.Iterator(image)]


def test_animation_has_one_camera_and_one_scale_and_survives_an_exception(tmp_path):
    y, field = crossed(MPI.COMM_SELF)
    path = tmp_path / "a.gif"
    path.write_text("old")

    def run():
        with cn.Animation(y, path) as animation:
            for value in (0, 1, 4):
                field.x.array[:] = value
                animation.add(field)
                y.x.array[:] *= 2
            assert path.read_text() == "old"
            raise KeyError("diverged")

    with pytest.raises(KeyError, match="diverged"):
        run()
    assert os.listdir(tmp_path) == ["a.gif"]
    for pixels, size, value in zip(frames(path), (200, 400, 800), (0, 1, 4), strict=True):
        body = crop(pixels[: -BAR_HEIGHT // 2])
        assert body.shape[1] == pytest.approx(size, abs=4)
        np.testing.assert_allclose(colour_at(body, 0.1, 0.4), COLOURS(value / 4, bytes=True)[:3], atol=8)


def stacked(comm, cell_type, h):
    """Two blocks that meet half way up a unit square or cube, and a field that is 4 x1 where they meet."""
    dim = 2 if cell_type in FLAT else 3
    boxes = [((0,) * (dim - 1) + (base,), (1,) * (dim - 1) + (base + 0.5,)) for base in (0, 1)]
    mesh = cn.create_box_union(comm, boxes, h, cell_type)
    V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    y = function(V, lambda x: [*x[: dim - 1], x[dim - 1] - 0.5 * (x[dim - 1] > 0.75)])
    Q = fem.functionspace(mesh, ("Lagrange", 3 if cell_type == CellType.tetrahedron else 2))

    def pressure(x):
        # Like a contact pressure, it falls to zero across the first cell of the sides.
        depth = abs(x[dim - 1] - 0.75) - 0.25
        on_boundary = (depth < 1e-9) | (abs(x[: dim - 1] - 0.5) > 0.5 - 1e-9).any(axis=0)
        return 4 * x[0] * np.maximum(1 - depth / h, 0) * on_boundary

    return y, function(Q, pressure, "pressure")


def is_plain(pixels):
    """Whether pixels are bluish, as the plain body is and no colour of the bar."""
    return pixels[..., 2] > pixels[..., 0] + 10


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", [*FLAT, CellType.tetrahedron, CellType.hexahedron])
def test_a_field_on_the_boundary_is_known_by_its_data_and_does_not_undershoot(cell_type):
    y, field = stacked(MPI.COMM_WORLD, cell_type, 0.5)
    V, dim = field.function_space, y.ufl_shape[0]
    assert support_of(field) is Support.BOUNDARY
    assert support_of(fem.Function(V)) is Support.NOWHERE
    assert support_of(function(V, lambda x: 1e-30 * x[0] * (x[0] < 0.4))) is Support.BODY
    # Without inner nodes, a field is zero at all of them.
    assert support_of(y) is Support.BODY
    assert support_of(fem.Function(fem.functionspace(V.mesh, ("DG", 2)))) is Support.BODY
    surface = surface_of(y, field, "y" if dim == 3 else None)
    if surface is not None:
        assert surface.value_range() == pytest.approx((0, 4), abs=1e-6)
        between = surface.rim[np.isclose(surface.rim[:, :, dim - 1], 0.5).all(axis=1)]
        np.testing.assert_allclose(between[:, :, 3], 4 * between[:, :, 0], atol=1e-5)
        assert abs(between[:, 1, 0] - between[:, 0, 0]).sum() == pytest.approx(2)


@pytest.mark.parametrize(("h", "mirror"), [(1 / 2, 1), (1 / 64, -1)])
def test_the_band_lies_in_the_body_and_has_one_width_on_any_mesh(tmp_path, h, mirror):
    y, field = stacked(MPI.COMM_SELF, CellType.triangle, h)
    points = y.x.array.reshape(-1, 2)
    points[y.function_space.tabulate_dof_coordinates()[:, 1] > 0.75, 1] += 0.1
    points[:, 1] *= mirror
    plot(y, field, tmp_path / "a.png")
    body = crop(read(tmp_path / "a.png")[:-BAR_HEIGHT])
    for right in (0.3, 0.8):
        column = body[:, int(right * body.shape[1])]
        rows = np.flatnonzero(abs(column - COLOURS(right, bytes=True)[:3]).max(axis=1) < 5)
        beyond_the_edge = abs(rows - len(body) / 2) - len(body) * 0.05 / 1.1
        assert 30 < len(rows) <= 40
        assert 0 < beyond_the_edge.min() < beyond_the_edge.max() < 22
        assert is_plain(column[100:500]).mean() > 0.8


@pytest.mark.parametrize(
    "options", [{"view": (0, -1, 1)}, {"view": (0, -1, 0), "cut": "y"}], ids=["through the body", "edge on"]
)
def test_a_hidden_zone_of_contact_shows_in_its_true_colours(tmp_path, options):
    y, field = stacked(MPI.COMM_SELF, CellType.hexahedron, 1 / 6)
    y.x.array.reshape(-1, 3)[:, 1:] *= 0.2  # a low picture renders faster
    plot(y, field, tmp_path / "a.png", **options)
    body = crop(read(tmp_path / "a.png")[:-BAR_HEIGHT])
    for right in (0.3, 0.8):
        np.testing.assert_allclose(colour_at(body, right, 0.5), COLOURS(right, bytes=True)[:3], atol=4)
        assert is_plain(colour_at(body, right, 0.9))


@pytest.mark.parallel
def test_frames_before_the_first_contact_look_like_the_others(shared_path):
    y, field = stacked(MPI.COMM_WORLD, CellType.quadrilateral, 0.5)
    y.x.array[1::2] *= 0.2
    traction = fem.Function(fem.functionspace(y.function_space.mesh, ("Lagrange", 2, (2,))), name="traction")
    with cn.Animation(y, shared_path / "a.gif") as animation:
        animation.add(traction)
        traction.x.array[1::2] = -field.x.array
        animation.add(traction)
    before, after = (crop(pixels[: -BAR_HEIGHT // 2]) for pixels in frames(shared_path / "a.gif"))
    assert is_plain(
        np.array([colour_at(before, 0.7, 0.53), colour_at(before, 0.7, 0.8), colour_at(after, 0.7, 0.8)])
    ).all()
    np.testing.assert_allclose(colour_at(after, 0.7, 0.53), COLOURS(0.7, bytes=True)[:3], atol=8)


@pytest.mark.parallel
def test_animation_of_a_cut_ends_on_all_ranks_when_one_fails(shared_path):
    comm = MPI.COMM_WORLD
    y, field = block(comm, CellType.hexahedron, h=1)
    y.x.array[2::3] *= 0.1  # a low picture renders faster
    (shared_path / "file").touch()
    with pytest.raises(OSError, match="Cannot write"):
        cn.Animation(y, shared_path / "file" / "a.gif")
    with pytest.raises(ValueError, match=r"\.gif"):
        cn.Animation(y, shared_path / "a.mp4")
    animation = cn.Animation(y, shared_path / "a.gif", cut="y", view=(0, -1, 0))

    def run():
        with animation:
            animation.add(field)
            y.x.array[1::3] -= 5  # wholly before the cut
            animation.add()
            if comm.rank == comm.size - 1:
                raise KeyError("diverged")
            animation.add()

    with pytest.raises(KeyError, match="diverged"):
        run()
    first, second = frames(shared_path / "a.gif")
    assert crop(first[: -BAR_HEIGHT // 2]).shape[:2] == pytest.approx((40, 800), abs=4)
    assert (second == 255).all()
    with pytest.raises(RuntimeError, match="closed"):
        animation.add()


@pytest.mark.parallel
def test_bad_input_is_raised_on_all_ranks_and_keeps_the_old_picture(shared_path):
    comm, path = MPI.COMM_WORLD, shared_path / "old.png"
    y, field = crossed(comm)
    mesh = y.function_space.mesh
    if comm.rank == 0:
        path.write_text("old")
        (shared_path / "folder.png").mkdir()
    bad_y, bad_field = y.copy(), field.copy()
    if comm.rank == comm.size - 1:
        bad_y.x.array[0] = bad_field.x.array[0] = np.nan
    for arguments, error, message in [
        ((y, field, path / "a.png"), OSError, "Cannot write .*a.png.*Choose a folder"),
        ((y, field, shared_path / "folder.png"), OSError, "is a folder"),
        ((y, field, shared_path / "a.doc"), ValueError, r"a\.doc.*\.png"),
        ((y, path), TypeError, "path="),
        ((y, crossed(comm)[1], path), ValueError, "another mesh"),
        ((y, 2 * field, path), TypeError, "must be a Function"),
        ((y, fem.Function(fem.functionspace(mesh, ("DG", 0, (2, 2)))), path), ValueError, "scalar or a vector"),
        ((y, fem.Function(fem.functionspace(mesh, ("RT", 1))), path), ValueError, "BFS, Lagrange or DG"),
        ((y, bad_field, path), ValueError, "'density' holds NaN"),
        ((bad_y, field, path), ValueError, "y holds NaN"),
        ((fem.Function(y.function_space), field, path), ValueError, r"pass `x \+ u`"),
    ]:
        with pytest.raises(error, match=message):
            plot(*arguments)
    with pytest.raises(OSError, match="Cannot write"):
        cn.TimeSeries(y, path / "a.pvd")
    for clim in [(1, 0), (0, np.nan), 1]:
        with pytest.raises(ValueError, match="clim"):
            plot(y, field, path, clim=clim)
    assert sorted(os.listdir(shared_path)) == ["folder.png", "old.png"]
    assert path.read_text() == "old"


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(UnicodeEncodeError), atomic_path(path) as temporary:
        temporary.write_text("ε", encoding="ascii")
    assert os.listdir(tmp_path) == ["a.csv"]
    assert path.read_text() == "old"


WITHOUT_OPENGL = """
import sys
from mpi4py import MPI
import cn_dolfinx as cn
import ufl
from cn_dolfinx.output.pictures import plot
from dolfinx import fem
assert not {"pyvista", "vtkmodules", "matplotlib"} & set(sys.modules)
mesh = cn.create_box_union(MPI.COMM_WORLD, [((0, 0), (2, 1))], 0.5)
u = fem.Function(cn.bfs_space(mesh), name="u")
cn.interpolate(u, (1, 2))
plot(ufl.SpatialCoordinate(mesh) + u, u, "out/a.png")
try:
    plot(ufl.SpatialCoordinate(mesh) + u, u)
except RuntimeError as error:
    print(error)
with cn.Animation(ufl.SpatialCoordinate(mesh) + u, "film/a.gif") as animation:
    animation.add(u)
    animation.add(u)
"""


@pytest.mark.long
def test_without_opengl_the_run_goes_on_and_keeps_the_data(tmp_path):
    # The loader stops at these empty files, and never reaches the real libraries.
    for name in ("libEGL.so", "libEGL.so.1", "libOSMesa.so", "libOSMesa.so.6", "libOSMesa.so.8"):
        (tmp_path / name).touch()
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "VTK_DEFAULT_OPENGL_WINDOW")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    environment["LD_LIBRARY_PATH"] = os.pathsep.join([str(tmp_path), os.environ.get("LD_LIBRARY_PATH", "")])
    run = subprocess.run(
        [sys.executable, "-c", WITHOUT_OPENGL],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert run.returncode == 0, run.stderr
    for words in ("libegl1 libgl1-mesa-dri", "libosmesa6"):
        assert words in run.stderr
        assert words in run.stdout
    assert "a_frames.pvd" in run.stderr
    assert pyvista.PVDReader(tmp_path / "film" / "a_frames.pvd").time_values == [0, 1]
    assert os.listdir(tmp_path / "out") == ["a.vtu"]
    grid = pyvista.read(tmp_path / "out" / "a.vtu")
    np.testing.assert_allclose(grid.bounds, (1, 3, 2, 3, 0, 0), atol=1e-12)
    np.testing.assert_allclose(grid["u"] - (1, 2, 0), 0, atol=1e-12)
