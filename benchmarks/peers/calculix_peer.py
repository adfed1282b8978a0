"""CalculiX on quadratic tetrahedra, with its own neo-Hookean law and surface-to-surface contact."""

import shutil
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from contact_cases import LAMBDA, MU

from cn_dolfinx.meshes.cells import geometry_map, local_cells
from peers import Answer, Unavailable

CORNERS = np.vstack([np.zeros(3), np.eye(3)])
EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
FACES = [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]
MIRRORED = [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]


def _deck(case, penalty, steps):
    nodes = np.vstack([CORNERS, CORNERS[EDGES].mean(axis=1)])
    places = geometry_map(case.mesh).values(nodes, local_cells(case.mesh))
    is_mirrored = np.linalg.det(places[:, 1:4] - places[:, :1]) < 0
    places[is_mirrored] = places[is_mirrored][:, MIRRORED]
    points, cells = np.unique(places.reshape(-1, 3).round(9) + 0.0, axis=0, return_inverse=True)
    cells = cells.reshape(-1, len(nodes))
    yield "*NODE, NSET=ALL"
    yield from (f"{k + 1}, {x:.9f}, {y:.9f}, {z:.9f}" for k, (x, y, z) in enumerate(points))
    yield "*ELEMENT, TYPE=C3D10, ELSET=BODY"
    yield from (", ".join(map(str, [k + 1, *cell + 1])) for k, cell in enumerate(cells))
    for name, planes in (("HELD", case.held), ("MOVED", case.moved)):
        yield f"*NSET, NSET={name}"
        yield from (f"{k + 1}," for axis, at in planes for k in np.flatnonzero(abs(points[:, axis] - at) < 1e-7))

    faces = {(k, side): frozenset(cell[list(face)]) for k, cell in enumerate(cells) for side, face in enumerate(FACES)}
    counts, (lower, upper), divide = Counter(faces.values()), case.getfem["box"], case.getfem["divide"]
    middles = {name: points[list(face)].mean(axis=0) for name, face in faces.items() if counts[face] == 1}
    for name, is_above in (("SLAVE", True), ("MASTER", False)):
        yield f"*SURFACE, NAME={name}"
        for (k, side), middle in middles.items():
            if ((lower < middle) & (middle < upper)).all() and (middle @ divide[:-1] > divide[-1]) == is_above:
                yield f"{k + 1}, S{side + 1}"
    yield from ("*MATERIAL, NAME=RUBBER", "*HYPERELASTIC, NEO HOOKE", f"{MU / 2}, {2 / (LAMBDA + 2 * MU / 3):.9f}")
    yield from ("*SOLID SECTION, ELSET=BODY, MATERIAL=RUBBER", "*SURFACE INTERACTION, NAME=SMOOTH")
    yield from ("*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=LINEAR", f"{penalty:.1f}")
    yield from ("*CONTACT PAIR, INTERACTION=SMOOTH, TYPE=SURFACE TO SURFACE", "SLAVE, MASTER")
    yield from ("*STEP, NLGEOM, INC=1000", "*STATIC", f"{1 / steps:.6f}, 1., 1e-5, 1.", "*BOUNDARY", "HELD, 1, 3")
    yield from (f"MOVED, {k + 1}, {k + 1}, {value:.9f}" for k, value in enumerate(case.path[-1]))
    yield from ("*NODE PRINT, NSET=MOVED, TOTALS=ONLY", "RF", "*END STEP")


def solve(case, penalty=50, steps=4):
    if not (program := shutil.which("ccx")):
        raise Unavailable("install calculix-ccx")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.inp").write_text("\n".join(_deck(case, penalty, steps)) + "\n")
        start = time.perf_counter()
        log = subprocess.run([program, "case"], cwd=folder, capture_output=True, text=True, check=True).stdout
        seconds = time.perf_counter() - start
        if "*ERROR" in log:
            raise RuntimeError(f"CalculiX did not finish: {log[log.index('*ERROR') :]}")
        force = np.array(Path(folder, "case.dat").read_text().split()[-3:], float)
    return Answer(force, log.count("\n iteration "), seconds)
