"""The meshes of the cases. Each function takes the size of a cell, and is collective."""

import itertools
import math
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import gmsh
import numpy as np
from dolfinx.mesh import CellType, create_box, create_rectangle

import cn_dolfinx as cn
from cn_dolfinx.meshes.building import distribute

occ = gmsh.model.occ
BELLOWS_PITCH = 8.0


@contextmanager
def meshing(comm, size, dim=2, order=2, quadrilaterals=False, untangle=False):
    """Mesh what the block builds. ``size`` is a number, a function of the entity and the position, or None."""
    made = SimpleNamespace()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield made
        occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.RecombineAll", quadrilaterals)
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
        if size is not None:
            gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
            gmsh.model.mesh.setSizeCallback(
                lambda d, tag, *x: size((d, tag), np.array(x[:3])) if callable(size) else size
            )
        with tempfile.TemporaryDirectory() as folder:
            path = comm.bcast(Path(folder, "body.msh"))
            if comm.rank == 0:
                gmsh.model.mesh.generate(dim)
                gmsh.model.mesh.setOrder(order)
                if untangle:
                    gmsh.model.mesh.optimize("HighOrder")
                gmsh.write(str(path))
            made.mesh = cn.read_mesh(comm, path).mesh
    finally:
        gmsh.finalize()


def _polygon(corners):
    points = [occ.addPoint(*corner, 0) for corner in corners]
    lines = [occ.addLine(a, b) for a, b in zip(points, points[1:] + points[:1], strict=True)]
    return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])


def _entities(part):
    occ.synchronize()
    found = [part]
    for entity in found:
        found += [each for each in gmsh.model.getBoundary([entity], oriented=False) if each not in found]
    return found


def foam(h, comm, **options):
    """A square of side 3 with nine nearly round holes."""
    with meshing(comm, h, **options) as made:
        centres = [(i + 0.5, j + 0.5 + 0.01 * (-1) ** (i + j)) for i in range(3) for j in range(3)]
        occ.cut([(2, occ.addRectangle(0, 0, 0, 3, 3))], [(2, occ.addDisk(*at, 0, 0.42, 0.41)) for at in centres])
    return made.mesh


def lattice(h, comm, side, storeys):
    """Square plates, 0.25 thick and 1 apart, on posts 1 wide and 4 apart. The storeys are staggered."""
    plates = [((0, 0, 1.25 * k), (side, side, 1.25 * k + 0.25)) for k in range(storeys + 1)]
    posts = [
        ((*np.maximum(np.subtract(at, 0.5), 0), 1.25 * k), (*np.minimum(np.add(at, 0.5), side), 1.25 * k + 1.5))
        for k in range(storeys)
        for at in itertools.product(range(2 * (k % 2), side + 1, 4), repeat=2)
    ]
    return cn.create_box_union(comm, plates + posts, h)


def notch(h, comm, **options):
    """A 2 x 1 block with a notch 0.06 wide and 0.6 deep."""
    with meshing(comm, h, **options) as made:
        _polygon([(0, 0), (2, 0), (2, 1), (1.03, 1), (1, 0.4), (0.97, 1), (0, 1)])
    return made.mesh


def half_notch(h, comm, **options):
    """Its left half."""
    with meshing(comm, h, **options) as made:
        _polygon([(0, 0), (1, 0), (1, 0.4), (0.97, 1), (0, 1)])
    return made.mesh


def crease(h, comm, **options):
    """A 2 x 1 block with a dent of radius 0.03 in its top, where the cells have the size h."""
    with meshing(
        comm, lambda _, x: min(h + 0.25 * max(math.dist(x, (1, 1.01, 0)) - 0.03, 0), 15 * h), **options
    ) as made:
        occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addDisk(1, 1.01, 0, 0.03, 0.03))])
    return made.mesh


def iron(h, comm, **options):
    """A 4 x 1 slab under half a disc of radius 0.5."""
    with meshing(comm, lambda _, x: h * (1 + 3 * max(0, -x[1])), **options) as made:
        occ.addRectangle(0, -1, 0, 4, 1)
        occ.cut([(2, occ.addDisk(1, 0.501, 0, 0.5, 0.5))], [(2, occ.addRectangle(0, 0.501, 0, 2, 1))])
    return made.mesh


def hertz(h, comm, apart=0.0, **options):
    """Half a disc of radius 8 on a 20 x 20 block, with cells of size h where they meet."""

    def size(_, x):
        return min(h + 0.3 * math.hypot(max(abs(x[0]) - 1.2, 0), max(abs(x[1]) - 4 * h, 0)), 3)

    with meshing(comm, size, **options) as made:
        squares = [(2, occ.addRectangle(left, apart, 0, 8, 8)) for left in (-8, 0)]
        halves, _ = occ.intersect([(2, occ.addDisk(0, 8 + apart, 0, 8, 8))], squares)
        occ.fragment(halves[:1], halves[1:])
        occ.addRectangle(-10, -20, 0, 20, 20)
    return made.mesh


def rings(h, comm, interference=0.0, **options):
    """Quarters of two rings with the radii 0.2, 0.6 and 1. The outer one has cells 1.37 times as large."""
    with meshing(comm, lambda entity, _: 1.37 * h if entity in outer else h, **options) as made:
        for radii in ((0.2, 0.6 + interference), (0.6, 1)):
            ring, _ = occ.cut(*([(2, occ.addDisk(0, 0, 0, radius, radius))] for radius in radii[::-1]))
            (part,), _ = occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 2, 2))])
        outer = _entities(part)
    return made.mesh


def cylinders(h, comm, **options):
    """Two cylinders of radius 1 and length 4 that cross 0.01 apart."""
    with meshing(comm, h, dim=3, **options) as made:
        occ.addCylinder(-2, 0, -1.005, 4, 0, 0, 1)
        occ.addCylinder(0, -2, 1.005, 0, 4, 0, 1)
    return made.mesh


def bellows(h, comm, folds=3):
    """The half x2 > 0 of a bellows about the x3 axis. Its wall is 1.2 wide, at a radius from 7.5 to 12.5."""
    heights = np.linspace(0, folds * BELLOWS_PITCH, 16 * folds + 1)
    radii = 10 - 2.5 * np.cos(2 * folds * np.pi * heights / heights[-1])
    with meshing(comm, None, dim=3, untangle=True) as made:
        gmsh.option.setNumber("Mesh.MeshSizeMax", h)
        inner, outer = (
            [occ.addPoint(r + offset, 0, z) for r, z in zip(radii, heights, strict=True)] for offset in (-0.6, 0.6)
        )
        wall = [occ.addSpline(inner), occ.addLine(inner[-1], outer[-1])]
        wall += [occ.addSpline(outer[::-1]), occ.addLine(outer[0], inner[0])]
        occ.revolve([(2, occ.addPlaneSurface([occ.addCurveLoop(wall)]))], 0, 0, 0, 0, 0, 1, math.pi)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1])
    return made.mesh


def ball(h, comm, dim=3, apart=0.0, **options):
    """A quarter of half a unit ball on a cylinder of radius and height 1, or in 2D their section; graded from h."""
    with meshing(comm, lambda _, x: min(h + 0.35 * max(np.linalg.norm(x) - 0.11, 0), 0.3), dim=dim, **options) as made:
        if dim == 3:
            occ.addSphere(0, 0, 1 + apart, 1, angle2=0, angle3=math.pi / 2)
            occ.addCylinder(0, 0, -1, 0, 0, 1, 1, angle=math.pi / 2)
        else:
            occ.intersect([(2, occ.addDisk(0, 1 + apart, 0, 1, 1))], [(2, occ.addRectangle(0, apart, 0, 1, 1))])
            occ.addRectangle(0, -1, 0, 1, 1)
    return made.mesh


def discs(h, comm, **options):
    """Two half-discs of radius 8 that touch at the origin, with cells of size h there."""

    def size(_, x):
        return min(h + 0.3 * math.hypot(max(abs(x[0]) - 0.8, 0), max(abs(x[1]) - 4 * h, 0)), 3)

    with meshing(comm, size, **options) as made:
        for side in (-1, 1):
            squares = [(2, occ.addRectangle(left, min(8 * side, 0), 0, 8, 8)) for left in (-8, 0)]
            halves, _ = occ.intersect([(2, occ.addDisk(0, 8 * side, 0, 8, 8))], squares)
            occ.fragment(halves[:1], halves[1:])
    return made.mesh


def half_space(h, comm, dim=3, **options):
    """A quarter of a cylinder of radius and height 20 below the origin, or in 2D its section; graded from h."""
    with meshing(comm, lambda _, x: h + 0.45 * max(np.linalg.norm(x) - 0.08, 0), dim=dim, **options) as made:
        if dim == 3:
            occ.addCylinder(0, 0, -20, 0, 0, 20, 20, angle=math.pi / 2)
        else:
            occ.addRectangle(0, -20, 0, 20, 20)
    return made.mesh


def punch(h, comm, **options):
    """The sections of a punch of radius 50, height 100 and fillet 10, and of its foundation; graded from h."""
    with meshing(comm, lambda _, x: min(h + 0.2 * math.dist(x, (40, 0, 0)), 10 * h), **options) as made:
        corner, _ = occ.cut([(2, occ.addRectangle(40, 0, 0, 10, 10))], [(2, occ.addDisk(40, 10, 0, 10, 10))])
        occ.cut([(2, occ.addRectangle(0, 0, 0, 50, 100))], corner)
        occ.addRectangle(0, -200, 0, 100, 200)
    return made.mesh


def wedge(h, comm, **options):
    """NAFEMS's sliding wedge, of area 4, on a ramp with the slope 0.1."""
    with meshing(comm, h, order=1, **options) as made:
        _polygon([(0, 0), (6, 0), (6, 1.3), (0, 0.7)])
        _polygon([(1, 0.8), (5, 1.2), (5, 2), (1, 2)])
    return made.mesh


def footing(h, comm, **options):
    """A block of width 5 and depth 4 below the origin, graded from h at the point (1, 0)."""
    with meshing(comm, lambda _, x: h + 0.2 * math.dist(x, (1, 0, 0)), **options) as made:
        _polygon([(0, -4), (5, -4), (5, 0), (1, 0), (0, 0)])
    return made.mesh


def grids(parts, cell_type, comm, welded=None):
    """Separate boxes ``(lower corner, upper corner, cells along each axis)``, whose common points may be welded."""
    create = create_rectangle if cell_type in (CellType.triangle, CellType.quadrilateral) else create_box
    meshes = [create(MPI.COMM_SELF, np.array(corners, float), counts, cell_type) for *corners, counts in parts]
    points = [mesh.geometry.x[:, : mesh.geometry.dim] for mesh in meshes]
    offsets = np.cumsum([0, *map(len, points)])
    cells = np.concatenate([mesh.geometry.dofmaps[0] + offset for mesh, offset in zip(meshes, offsets, strict=False)])
    points = np.concatenate(points)
    if welded:
        names = np.column_stack([points.round(9), np.where(welded(points.T), -1, np.arange(len(points)))])
        _, first, numbers = np.unique(names, axis=0, return_index=True, return_inverse=True)
        points, cells = points[first], numbers[cells]
    return distribute(comm, cell_type, *((cells, points) if comm.rank == 0 else (cells[:0], points[:0])))
