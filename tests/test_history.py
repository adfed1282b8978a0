"""The history of a model in `step_load` and in checkpoints."""

import json

from mpi4py import MPI

import basix.ufl
import cases
import numpy as np
import pytest
import residuals
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from launch import ROOT, run

import cn_dolfinx as cn

PUNCH = """
import json, os, signal, sys
from mpi4py import MPI
import cn_dolfinx as cn, residuals

class Killing(cn.Checkpoint):
    saves = 0

    def save(self, u, /, **values):
        if self.saves == int(sys.argv[1]):
            os.kill(os.getpid(), signal.SIGKILL)
        self.saves += 1
        super().save(u, **values)

body = residuals.prandtl(0.2, steps=3, stepping={"checkpoint": Killing("punch.checkpoint")})
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(body.errors.tolist()))
"""


@pytest.mark.long
def test_a_killed_plastic_run_resumes_on_other_ranks(tmp_path):
    whole = residuals.prandtl(0.2, steps=3)
    assert abs(whole.history.x.array).max() > 1e-3
    assert abs(whole.error) < 0.1
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": ROOT / "verification"}}
    assert run(["-c", PUNCH, 2], check=False, **options).returncode != 0
    resumed = json.loads(run(["-c", PUNCH, 9], ranks=2, **options).stdout.splitlines()[-1])
    assert resumed == pytest.approx([whole.error], abs=1e-6)


@pytest.mark.parallel
def test_update_follows_the_steps_that_are_cut_back():
    body, bcs = cases.stack(CellType.triangle, (2, 3), 0.05)
    last, visited = fem.Constant(body.mesh, 0.0), []
    # The model is not finite after a step of more than 0.06.
    brittle = (1 + 0.01 * ufl.sqrt(0.06 - (body.load - last))) * ufl.inner(body.stress(1, 0), body.strain()) * body.dx
    body.options = {"as_residual": True}
    body.set_up(brittle, bcs)

    def update():
        last.value = body.load.value
        visited.append(float(last.value))

    cn.step_load(body.problem, body.load, [0.2], update=update, progress=False)
    assert visited[-1] == 0.2
    assert 0 < np.diff([0, *visited]).min() <= np.diff([0, *visited]).max() < 0.06


def test_history_must_be_named_for_a_checkpoint(tmp_path):
    body = cases.notch(0.3, loads=[0.0])
    with pytest.raises(ValueError, match="Name those functions"):
        cn.step_load(body.problem, body.load, [0.1], update=print, checkpoint=cn.Checkpoint(tmp_path / "c"))
    with pytest.raises(TypeError, match="Functions and Constants"):
        cn.step_load(body.problem, body.load, [0.1], history=[1.0])


def functions(comm):
    """A mixed and a quadrature function, and a way to set them."""
    mesh = create_unit_square(comm, 3, 2)
    vector, scalar = (basix.ufl.element("Lagrange", "triangle", k, shape=shape) for k, shape in ((3, (2,)), (1, ())))
    elements = basix.ufl.mixed_element([vector, scalar]), basix.ufl.quadrature_element("triangle", (2,), degree=2)
    w, q = (fem.Function(fem.functionspace(mesh, each)) for each in elements)

    def fill():
        w.sub(0).interpolate(lambda x: [x[0] ** 3, x[0] * x[1] ** 2])
        w.sub(1).interpolate(lambda x: 1 + x[1])
        q.interpolate(fem.Expression(ufl.SpatialCoordinate(mesh), q.function_space.element.interpolation_points))

    return [w, q], fill


def assert_filled(loaded, fill):
    arrays = np.concatenate([each.x.array for each in loaded])
    fill()
    for each in loaded:
        each.x.scatter_forward()
    assert arrays == pytest.approx(np.concatenate([each.x.array for each in loaded]), abs=1e-14)


@pytest.mark.parallel
def test_a_stored_file_of_version_2_opens():
    loaded, fill = functions(MPI.COMM_WORLD)
    assert cn.Checkpoint(ROOT / "tests" / "data" / "version_2.checkpoint").load(loaded) == {"step": 3}
    assert_filled(loaded, fill)


@pytest.mark.parallel
def test_several_functions_come_back_on_other_ranks(shared_path):
    path, comm = shared_path / "two.checkpoint", MPI.COMM_WORLD
    saved, fill = functions(comm)
    fill()
    cn.Checkpoint(path).save(saved, step=3)
    loaded, fill = functions(MPI.COMM_SELF)
    checkpoint = cn.Checkpoint(path, comm=MPI.COMM_SELF)
    assert checkpoint.load(loaded) == {"step": 3}
    assert_filled(loaded, fill)
    for others in (loaded[0], loaded[::-1]):
        with pytest.raises(ValueError, match="two.checkpoint"):
            checkpoint.load(others)
