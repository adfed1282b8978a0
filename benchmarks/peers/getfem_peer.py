"""GetFEM, in a process of its own, as Debian builds it for the system's Python."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from contact_cases import LAMBDA, MU

from cn_dolfinx.meshes.cells import geometry_map, local_cells
from peers import Answer, Unavailable


def _python():
    for python in filter(None, (os.environ.get("GETFEM_PYTHON"), sys.executable, "/usr/bin/python3")):
        if (
            Path(python).exists()
            and not subprocess.run([python, "-c", "import getfem"], capture_output=True).returncode
        ):
            return python
    raise Unavailable("install python3-getfem, or set GETFEM_PYTHON to a Python that has it")


def solve(case):
    python, dim = _python(), case.mesh.geometry.dim
    nodes = np.array([node[::-1] for node in itertools.product((0, 0.5, 1), repeat=dim) if sum(node) <= 1])
    cells = geometry_map(case.mesh).values(nodes, local_cells(case.mesh))
    data = {name: getattr(case, name) for name in ("held", "moved", "path", "friction", "getfem")}
    data |= {"cells": cells.tolist(), "factors": case.factors().tolist(), "mu": MU, "lambda": LAMBDA}
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "case.json"), Path(folder, "result.json")
        given.write_text(json.dumps(data))
        subprocess.run([python, Path(__file__).with_name("getfem_solve.py"), given, result], check=True)
        found = json.loads(result.read_text())
    return Answer(np.array(found["force"]), found["steps"], found["seconds"])
