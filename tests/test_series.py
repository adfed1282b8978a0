"""Time series, read back with PyVista's PVD reader."""

import os
import sys

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn


def read(path):
    reader, steps = pyvista.PVDReader(path), {}
    for t in reader.time_values:
        reader.set_active_time_value(t)
        (steps[t],) = reader.read()
    return steps


def function(mesh, element, formula, name):
    result = fem.Function(fem.functionspace(mesh, element), name=name)
    result.interpolate(lambda x: np.reshape(formula(x), (result.function_space.value_size, x.shape[1])))
    return result


def square(comm=MPI.COMM_SELF):
    mesh = cn.create_box_union(comm, [((0, 0), (1, 1))], 1)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))), name="u")
    return ufl.SpatialCoordinate(mesh) + u, u


def shifts(path):
    return {t: round(grid.bounds[0], 12) for t, grid in read(path).items()}


@pytest.mark.parallel
def test_steps_match_closed_forms(shared_path):
    for cell_type, dim, h in [
        (CellType.quadrilateral, 2, 1),  # leaves ranks empty
        (CellType.triangle, 2, 0.5),
        (CellType.tetrahedron, 3, 0.5),
        (CellType.hexahedron, 3, 0.5),
    ]:
        mesh = cn.create_box_union(MPI.COMM_WORLD, [((0,) * dim, (1,) * dim)], h, cell_type)
        bfs = cell_type == CellType.quadrilateral
        y = fem.Function(cn.bfs_space(mesh) if bfs else fem.functionspace(mesh, ("Lagrange", 2, (dim,))), name="y")
        matrix = np.arange(9.0).reshape(3, 3) * np.outer(np.arange(3) < dim, np.arange(3) < dim)
        A, S = matrix[:dim, :dim, None], (matrix + matrix.T)[:dim, :dim, None]
        fields = [
            function(mesh, ("Lagrange", 3), lambda x: x[0] ** 3, 'σ <"&"> 1'),
            function(mesh, ("DG", 0), lambda x: 1.0 * (x[0] > 0.5), "jump"),
            function(mesh, ("DG", 1, (dim, dim)), lambda x, A=A: A * x[1], "stress"),
            function(mesh, ("DG", 1, (dim, dim), True), lambda x, S=S: S * x[1], "symmetric"),
        ]
        path = shared_path / "földer one" / f"{cell_type.name} & é.pvd"
        series = cn.TimeSeries(y, path)
        for t in (0.1, 1 / 3):
            y.interpolate(lambda x, t=t, dim=dim: np.array([x[0], x[1] + t * x[0] ** 2, x[2]])[:dim])
            series.write(t, y, *fields)
        if mesh.comm.rank > 0:
            continue
        steps = read(path)
        assert list(steps) == [0.1, 1 / 3]
        for t, grid in steps.items():
            x = grid.points - grid["displacement"]
            assert len(np.unique(x[:, 0].round(9))) > 4 / h
            np.testing.assert_allclose(grid["displacement"], np.outer(t * x[:, 0] ** 2, (0, 1, 0)), atol=1e-12)
            np.testing.assert_allclose(grid["y"], grid.points, atol=1e-12)
            np.testing.assert_allclose(grid['σ <"&"> 1'], x[:, 0] ** 3, atol=1e-12)
            np.testing.assert_allclose(grid["stress"], np.outer(x[:, 1], matrix), atol=1e-12)
            np.testing.assert_allclose(grid["symmetric"], np.outer(x[:, 1], matrix + matrix.T), atol=1e-12)
            totals = grid.integrate_data()
            assert totals["Area" if dim == 2 else "Volume"][0] == pytest.approx(1)
            assert totals["jump"][0] == pytest.approx(1 - h)


@pytest.mark.parallel
@pytest.mark.parametrize(("cell_type", "dim"), [(CellType.triangle, 2), (CellType.tetrahedron, 3)])
@pytest.mark.long
def test_pressure_and_traction_are_those_of_uniform_compression_and_zero_inside(shared_path, cell_type, dim):
    boxes = [((0,) * (dim - 1) + (base,), (1,) * (dim - 1) + (base + 0.5,)) for base in (0, 1)]
    mesh = cn.create_box_union(MPI.COMM_WORLD, boxes, 0.5, cell_type)
    V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    u, up = fem.Function(V), np.eye(3)[dim - 1]
    y, strain = ufl.SpatialCoordinate(mesh) + u, ufl.sym(ufl.grad(u))
    # With E = 1 and nu = 0, the pressure is the strain.
    bcs = [cn.dirichletbc(V, 0, lambda p: np.full(p.shape[1], True), component=axis) for axis in range(dim - 1)]
    for height, shift in ((0, 0), (1.5, -0.51)):
        bcs.append(cn.dirichletbc(V, shift, lambda p, at=height: np.isclose(p[dim - 1], at), component=dim - 1))
    contact = cn.SurfaceContact(y)
    cn.MinimizationProblem(ufl.inner(strain, strain) / 2 * ufl.dx, u, penalty=contact, bcs=bcs).solve()
    cn.TimeSeries(y, shared_path / "a.pvd").write(0, contact.pressure(), contact.traction())
    if mesh.comm.rank > 0:
        return
    grid = read(shared_path / "a.pvd")[0]
    x, pressure, traction = grid.points - grid["displacement"], grid["contact pressure"], grid["contact traction"]
    meets = np.isclose(abs(x @ up - 0.75), 0.25)
    inside = (abs(abs(x @ up - 0.75) - 0.5) < 0.249) & (abs(x[:, : dim - 1] - 0.5) < 0.499).all(axis=1)
    np.testing.assert_allclose(pressure[meets], 0.01, rtol=0.02)
    np.testing.assert_allclose(traction[meets], 0.01 * np.outer(np.sign(x[meets] @ up - 0.75), up), atol=2e-4)
    assert pressure.min() > -1e-15
    assert inside.any()
    assert not pressure[inside].any()
    assert not traction[inside].any()


def test_append_continues_and_a_new_series_replaces_from_its_first_write(tmp_path):
    (y, u), path = square(), tmp_path / "a.pvd"

    def write(series, *times):
        for t in times:
            u.x.array[:] += 1
            series.write(t)

    write(cn.TimeSeries(y, path, append=True), 0, 0.3, 0.5)
    write(cn.TimeSeries(y, path, append=True), 0.1 * 3, 0.4)
    series = cn.TimeSeries(y, path)
    assert shifts(path) == {0: 1, 0.1 * 3: 4, 0.4: 5, 0.5: 3}
    (tmp_path / "a_steps" / "mine.vtu").touch()
    write(series, 0)
    assert shifts(path) == {0: 6}
    assert len(os.listdir(tmp_path / "a_steps")) == 2


@pytest.mark.parametrize("append", [False, True])
def test_series_is_whole_at_every_line_of_a_write(tmp_path, append):
    (y, u), path = square(), tmp_path / "a.pvd"
    old = cn.TimeSeries(y, path)
    old.write(0)
    old.write(1)
    u.x.array[:] = 7
    seen = {}

    def look(frame, event, argument):
        if not frame.f_code.co_filename.endswith(("series.py", "files.py")):
            return None
        files = tuple((file, file.read_bytes()) for file in sorted(tmp_path.rglob("*.*")))
        if files not in seen:
            seen[files] = tuple(shifts(path).items())
        return look

    series, before = cn.TimeSeries(y, path, append=append), sys.gettrace()
    sys.settrace(look)
    try:
        series.write(1)
    finally:
        sys.settrace(before)
    assert set(seen.values()) == {((0, 0), (1, 0)), ((0, 0), (1, 7)) if append else ((1, 7),)}


def test_bad_input_is_refused_and_keeps_the_series(tmp_path):
    (y, u), path = square(), tmp_path / "a.pvd"
    series, twin, other = cn.TimeSeries(y, path), u.copy(), u.copy()
    twin.name, other.name = "u", "displacement"
    series.write(0, u)
    for arguments, error, message in [
        ((1, u, twin), ValueError, "Two fields have the name 'u'"),
        ((1, other), ValueError, "name 'displacement'"),
        ((np.nan,), ValueError, "finite"),
        ((u,), TypeError, "must be a number"),
        ((1, 2 * u), TypeError, "must be a Function"),
    ]:
        with pytest.raises(error, match=message):
            series.write(*arguments)
    assert shifts(path) == {0: 0}
    with pytest.raises(OSError, match="Cannot write"):
        cn.TimeSeries(y, path / "a.pvd")
    with pytest.raises(ValueError, match=r"\.pvd"):
        cn.TimeSeries(y, tmp_path / "a.xdmf")
    (tmp_path / "a_steps" / "000000.vtu").unlink()
    with pytest.raises(FileNotFoundError, match="000000.vtu is missing"):
        cn.TimeSeries(y, path, append=True)
    path.write_text(path.read_text()[:-20])
    with pytest.raises(ValueError, match="damaged"):
        cn.TimeSeries(y, path, append=True)
