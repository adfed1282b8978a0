"""A RigidSurface is the same however its source is written, and a source that is no surface gets a clear error."""

import struct

import meshio
import numpy as np
import pytest
import pyvista
from scipy.spatial.transform import Rotation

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


def area(found):
    a, b, c = found.points[found.facets].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


@pytest.mark.parametrize("start", range(10))
def test_polygons_that_reach_their_holes_by_a_bridge(tmp_path, start):
    outline = np.array([(0, 0), (5, 0), (5, 4), (0, 4), (1, 1), (1, 3), (2, 3), (2, 1)])
    points = Rotation.from_rotvec([0.2 * start, 0, 0.1 * start]).apply([(*p, z) for z in (0, 2) for p in outline])
    cap = np.roll([0, 1, 2, 3, 0, 4, 5, 6, 7, 4], start)
    walls = [np.array([a, b, b + 8, a + 8]) for a, b in enumerate([1, 2, 3, 0, 5, 6, 7, 4])]
    rows = [("v", point) for point in points] + [("f", face + 1) for face in [cap, cap + 8, *walls]]
    (tmp_path / "a.obj").write_text("".join(f"{key} {' '.join(map(str, row))}\n" for key, row in rows))
    found = polyhedron(tmp_path / "a.obj")
    assert (area(found), list(found.is_closed)) == (pytest.approx(2 * 18 + 2 * 24), [True])


@pytest.mark.parametrize("layout", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_a_ply_polygon_of_many_corners(tmp_path, layout):
    count, order = 600, "<" if "little" in layout else ">"
    angles, radii = np.arange(count) * 2 * np.pi / count, 2 + np.arange(count) % 2
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), 0 * angles]) + 1000
    head = f"ply\nformat {layout} 1.0\nelement vertex {count}\n" + "".join(f"property double {x}\n" for x in "xyz")
    head += "element face 1\nproperty list ushort int vertex_indices\nend_header\n"
    body = struct.pack(f"{order}{3 * count}dH{count}i", *points.ravel(), count, *range(count))
    if layout == "ascii":
        body = "".join(" ".join(map(str, row)) + "\n" for row in [*points, [count, *range(count)]]).encode()
    (tmp_path / "a.ply").write_bytes(head.encode() + body)
    assert area(polyhedron(tmp_path / "a.ply")) == pytest.approx(count * 3 * np.sin(angles[1]), rel=1e-10)


def test_segments_beside_faces_are_named(tmp_path):
    path = written(tmp_path, "a.obj")
    path.write_text(path.read_text() + "l 1 7\n")
    with pytest.warns(UserWarning, match="1 segments.*left out"):
        assert_is_the_box(path)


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
        (([[0, 0, 0], [3, 2, 0], [3, 0, 0], [0, 1, 0]], [[0, 1, 2, 3]]), "polygon.*crosses itself"),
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
