"""Mesh files made with Gmsh."""

from contextlib import contextmanager

import gmsh
import numpy as np

occ = gmsh.model.occ


@contextmanager
def model(path, dim=2, version=4.1, binary=0, order=1, **options):
    """Mesh and save what the block builds."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in {"MshFileVersion": version, "Binary": binary, "MeshSizeMin": 0.5, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield
        occ.synchronize()
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def blocks(path, dim=2, groups=("cells", "facets"), grid=0, plane=None, clockwise=False, turn=0, **options):
    """Unit squares or cubes on 0 < x < 1 (tag 1) and 1 < x < 2 (tag 2), with the ends x = 0 (3) and x = 2 (4)."""
    with model(path, dim, **options):
        parts = [(dim, occ.addRectangle(x, 0, 0, 1, 1) if dim == 2 else occ.addBox(x, 0, 0, 1, 1, 1)) for x in (0, 1)]
        if grid:
            occ.rotate(parts[1:], 1.5, 0.5, 0.5, 0, 0, 1, np.pi / 2)
        occ.fragment(parts[:1], parts[1:])
        if plane:
            occ.rotate(parts, 0, 0, 0, *plane)
        if turn:
            occ.rotate(parts, 0, 0, 0, dim - 2, 0, 1, turn)
        occ.addPoint(1, 7, 3)
        occ.synchronize()
        sides = sorted(gmsh.model.getEntities(dim - 1), key=lambda side: occ.getCenterOfMass(*side)[0])
        if "cells" in groups:
            gmsh.model.addPhysicalGroup(dim, [1], 1, "soft part")
            gmsh.model.addPhysicalGroup(dim, [2], 2, "béton")
        if "facets" in groups:
            gmsh.model.addPhysicalGroup(dim - 1, [sides[0][1]], 3, "left")
            gmsh.model.addPhysicalGroup(dim - 1, [sides[-1][1]], 4, "right")
        if "overlap" in groups:
            gmsh.model.addPhysicalGroup(dim, [1, 2], 5)
            gmsh.model.addPhysicalGroup(dim - 1, [sides[0][1], sides[-1][1]], 6, "ends")
        if clockwise:
            gmsh.model.mesh.setReverse(*gmsh.model.getEntities(2)[-1])
        if grid:
            for _, curve in gmsh.model.getEntities(1):
                gmsh.model.mesh.setTransfiniteCurve(curve, grid + 1)
            for _, surface in gmsh.model.getEntities(2):
                gmsh.model.mesh.setTransfiniteSurface(surface)
                gmsh.model.mesh.setRecombine(2, surface)
            for _, volume in gmsh.model.getEntities(3):
                gmsh.model.mesh.setTransfiniteVolume(volume)
    return path
