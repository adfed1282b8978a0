"""A RigidSurface is the same however its source is written, and a source that is no surface gets a clear error."""

import meshio
import numpy as np
import pytest
import pyvista

import cn_dolfinx as cn

CUBE = pyvista.Cube(bounds=(0, 1, 0, 2, 0, 4), clean=True)
TRIANGLES = CUBE.triangulate()


def polyhedron(source):
    surface = cn.RigidSurface(source)
    return surface.at(surface.pose()).polyhedron


def assert_is_the_box(source):
    found = polyhedron(source)
    assert (len(found.points), len(found.facets), list(found.is_closed)) == (8, 12, [True])
    assert np.linalg.det(found.points[found.facets]).sum() / 6 == pytest.approx(8)


def written(folder, name, binary=False):
    path = folder / name
    if name.endswith(".obj"):
        meshio.write_points_cells(path, CUBE.points, [("quad", CUBE.regular_faces)])
    else:
        (TRIANGLES if name.endswith(".stl") else CUBE).save(path, binary=binary)
    return path


FILES = [("a.stl", False), ("a.stl", True), ("a.ply", False), ("a.ply", True), ("a.obj", False)]


@pytest.mark.parametrize(("name", "binary"), FILES)
def test_files_whole_and_cut_off(tmp_path, name, binary):
    assert_is_the_box(path := written(tmp_path, name, binary))
    path.write_bytes(path.read_bytes()[: -30 if name.endswith(".stl") else -7])
    with pytest.raises(ValueError, match=f"{name}.*cut off"):
        cn.RigidSurface(path)


@pytest.mark.parametrize("name", ["a.stl", "a.ply", "a.obj"])
def test_text_as_editors_save_it(tmp_path, name):
    text = (path := written(tmp_path, name)).read_text()
    for data in (text.replace("\n", " \r\n\r\n").encode("utf-8-sig"), text.upper().encode("utf-16")):
        path.write_bytes(data)
        assert_is_the_box(str(path))


def test_repeated_vertices_and_inward_normals():
    corners = TRIANGLES.points[TRIANGLES.regular_faces]
    corners[::3] = corners[::3, ::-1]
    for loose in (corners, corners[:, ::-1], np.concatenate([corners, corners[:2], corners[:1, [0, 0, 1]]])):
        assert_is_the_box((loose.reshape(-1, 3), np.arange(3 * len(loose)).reshape(-1, 3)))


def test_a_polygon_in_a_polygon_bounds_a_cavity():
    square, loop = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]), np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
    found = polyhedron((np.vstack([3 * square, square]), np.vstack([loop, loop + 4])))
    assert np.linalg.det(found.points[found.facets, :2]).sum() / 2 == pytest.approx(36 - 4)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ((np.eye(3), [[0, 1, 3]]), "index 3"),
        ((np.eye(3), []), "no facets"),
        (([[0, 0, 0], [1, 0, 0], [2, 0, 0]], [[0, 1, 2]]), "has an area"),
        (([[0, 0, 0], [1, 0, 0], [0, np.nan, 0]], [[0, 1, 2]]), "NaN"),
        ((np.vstack([np.eye(3), -np.eye(3)]), [[0, 1, 2], [0, 1, 5], [0, 1, 3]]), "not manifold"),
        ([(0, 0), (1, 1), (1, 0), (0, 1)], "crosses"),
    ],
)
def test_arrays_that_are_no_surface(source, words):
    with pytest.raises(ValueError, match=words):
        cn.RigidSurface(source)


def test_files_that_are_no_surface(tmp_path):
    with pytest.raises(FileNotFoundError):
        cn.RigidSurface(tmp_path / "none.stl")
    for name, data, words in [
        ("a.stl", b"", "empty"),
        ("a.step", b"ISO-10303-21;", "not supported"),
        ("a.stl", written(tmp_path, "b.ply").read_bytes(), "holds PLY"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\n", "no facets"),
        ("a.obj", b"v 0,5 0 0\n", "decimal point"),
        ("a.ply", b"<html>", "does not start with 'ply'"),
    ]:
        (tmp_path / name).write_bytes(data)
        with pytest.raises(ValueError, match=words):
            cn.RigidSurface(tmp_path / name)
