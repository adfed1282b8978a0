"""Checkpoints, and load stepping that resumes from them."""

import hashlib
import json
import os
import signal

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from launch import ROOT, run
from models import body, model_one

import cn_dolfinx as cn
from cn_dolfinx.meshes.building import distribute

SQUARE = [((0, 0), (1, 1))]
VERSION_1 = ROOT / "tests" / "data" / "version_1.checkpoint"


def cubic(x):
    return np.array([x[0] ** 3 - 2 * x[1], x[0] * x[1] ** 2 + x[2] ** 3])


def twins(comm, cell_type):
    """Two unjoined bodies that touch, with shuffled vertices, and a cubic that jumps between them."""
    half = cn.create_box_union(MPI.COMM_SELF, [((0,) * (d := dmesh.cell_dim(cell_type)), (1,) * d)], 1 / 3, cell_type)
    points, cells = half.geometry.x[:, :d], half.geometry.dofmaps[0]
    points, cells = np.vstack([points, points + np.eye(d)[0]]), np.vstack([cells, cells + len(points)])
    random = np.random.default_rng(0)
    shuffle = random.permutation(len(points))
    cells = random.permuted(cells, axis=1) if cells.shape[1] == d + 1 else cells
    keep = slice(None if comm.rank == 0 else 0)
    mesh = distribute(comm, cell_type, np.argsort(shuffle)[cells][keep], points[shuffle][keep])
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 3, (2,))))
    u.interpolate(cubic)
    right = mesh.geometry.x[mesh.geometry.dofmaps[0], 0].mean(axis=1) > 1
    u.x.array.reshape(-1, 2)[u.function_space.dofmap.list[right]] += 5
    return u


def bfs(comm, h=1 / 4):
    u = body(SQUARE, h, comm).u
    u.interpolate(cubic)
    return u


@pytest.mark.parallel
def test_another_number_of_ranks_reads_the_same_function(shared_path):
    types = [dmesh.CellType[name] for name in ("triangle", "quadrilateral", "tetrahedron", "hexahedron")]
    makers = [bfs, lambda comm: bfs(comm, 1), *(lambda comm, kind=kind: twins(comm, kind) for kind in types)]
    world = MPI.COMM_WORLD
    for make in makers:
        together, alone = make(world), make(MPI.COMM_SELF)
        for source, target in ((together, alone), (alone, together)):
            checkpoint = cn.Checkpoint(shared_path / "new földer" / "state")
            if source is together or world.rank == 0:
                checkpoint.save(source, step=np.int64(3), loads=np.array([0.1, np.inf]), u="text")
            world.barrier()
            loaded = target.copy()
            loaded.x.array[:] = np.nan
            assert checkpoint.load(loaded) == {"step": 3, "loads": [0.1, np.inf], "u": "text"}
            np.testing.assert_allclose(loaded.x.array, target.x.array, atol=1e-12)
            world.barrier()


def test_version_1_opens():
    u = body(SQUARE, 1 / 2).u
    assert cn.Checkpoint(VERSION_1).load(u) == {"step": 3}
    np.testing.assert_allclose(u.x.array, bfs(MPI.COMM_WORLD, 1 / 2).x.array, atol=1e-13)


def test_the_file_is_as_documented(tmp_path):
    m = body(SQUARE, 1, degree=1)
    m.u.interpolate(lambda x: 2 * x[:2])
    cn.Checkpoint(tmp_path / "state").save(m.u)
    data = (tmp_path / "state").read_bytes()
    name, header, arrays = data[:-32].split(b"\n", 2)
    assert (name, data[-32:]) == (b"cn_dolfinx checkpoint 1", hashlib.sha256(data[:-32]).digest())
    element = "Lagrange 1, quadrilateral, shape (2,)"
    assert json.loads(header) == {"element": element, "values": {}, "geometry": [1, 4, 2], "dofs": [1, 4, 2]}
    corners = [0, 0, 1, 0, 0, 1, 1, 1]
    assert np.frombuffer(arrays, "<f8") == pytest.approx([*corners, *2 * np.array(corners)])


@pytest.mark.parallel
def test_damaged_and_foreign_files_are_refused(shared_path):
    good, path, comm = VERSION_1.read_bytes(), shared_path / "state", MPI.COMM_WORLD
    u, checkpoint = body(SQUARE, 1 / 2).u, cn.Checkpoint(path)
    assert checkpoint.load(u) is None
    flipped = [good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :] for i in [*range(30), *range(30, len(good), 97)]]
    cases = [
        (u, b"", "is empty"),
        (u, b"$MeshFormat\n4.1 0 8\n", "is no checkpoint"),
        (u, good.replace(b"checkpoint 1", b"checkpoint 4"), "has format version 4"),
        *((u, data, "damaged") for data in [good[:5], good[:24], good[:60], good[:-1], good + b"\n", *flipped]),
        (body(SQUARE, 1 / 4).u, good, "another mesh, of 4 cells, not 16"),
        (body([((0, 1e-6), (1, 1 + 1e-6))], 1 / 2).u, good, "another mesh"),
        (body(SQUARE, 1 / 2, degree=3).u, good, "another space.*BFS.*Lagrange 3"),
    ]
    for target, data, cause in cases:
        if comm.rank == 0:
            path.write_bytes(data)
        with pytest.raises(ValueError, match=f"{path}.*{cause}"):
            checkpoint.load(target)
        assert not target.x.array.any()


def test_a_bad_save_keeps_the_good_file(tmp_path):
    m, checkpoint = body(SQUARE, 1), cn.Checkpoint(tmp_path / "state")
    checkpoint.save(m.u, step=1)
    with pytest.raises(TypeError, match="cannot hold a Function"):
        checkpoint.save(m.u, other=m.u)
    with pytest.raises(TypeError, match="u must be a Function"):
        checkpoint.save(m.y)
    with pytest.raises(ValueError, match="whole BFS, Lagrange, DG, quadrature or mixed space"):
        checkpoint.save(fem.Function(fem.functionspace(m.mesh, ("RTCF", 1))))
    m.u.x.array[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        checkpoint.save(m.u, step=2)
    assert checkpoint.load(m.u) == {"step": 1}
    assert os.listdir(tmp_path) == ["state"]


SHIFTS = [0.3, 0.55, 0.6, 0.65]


def boxes():
    return model_one(0.0, h=1 / 4)


def steps(m, path, values=SHIFTS, callback=None, ensure_injective=True):
    checkpoint = path and cn.Checkpoint(path)
    return cn.step_load(m.problem, m.m2, values, callback, ensure_injective=ensure_injective, checkpoint=checkpoint)


def test_only_the_same_run_resumes(tmp_path):
    m, path = boxes(), tmp_path / "state"
    first = steps(m, path, SHIFTS[:2])

    def refused(other, cause, values=SHIFTS, **options):
        before = str(other.penalty)
        with pytest.raises(ValueError, match=f"{path} is from another run: .*{cause}"):
            steps(other, path, values, **options)
        assert (other.u.x.array.any(), other.m2.value, str(other.penalty)) == (False, 0, before)

    new = boxes()
    refused(new, "number 2 is 0.55, not 0.5", [0.3, 0.5, 0.6])
    refused(new, "2 load values, not 1", [0.3])
    refused(new, "ensure_injective=True", ensure_injective=False)
    for change in ({"weight": 2.0}, {"beta": 2.0}, {"smoothing": 0.2}, {"g": 2}, {"g": np.sinh}, {"norm": "max"}):
        other = boxes()
        other.penalty = cn.CiarletNecas(other.y, **{"eps": 0.25, "beta": 1.8, "smoothing": 0.1} | change)
        other.problem = cn.MinimizationProblem(other.energy, other.u, penalty=other.penalty, bcs=other.bcs)
        refused(other, f"{next(iter(change))} = ")

    assert steps(new, path, SHIFTS[:2], lambda *_: pytest.fail("A finished value was repeated.")) == first
    assert new.penalty._settings == m.penalty._settings != boxes().penalty._settings
    assert (new.m2.value, new.u.x.array.tolist()) == (0.55, m.u.x.array.tolist())
    assert steps(m, path, SHIFTS[:3])[:2] == first
    assert len(steps(boxes(), path, SHIFTS[:3])) == 3
    cn.Checkpoint(path).save(m.u)
    refused(boxes(), "step_load did not write it")
    with pytest.raises(TypeError, match=r"must be a Checkpoint\(path\)"):
        cn.step_load(m.problem, m.m2, SHIFTS, checkpoint=path)


KILLED = """
import os, signal, sys
from test_checkpoint import MPI, boxes, steps

path, moment, fatal = sys.argv[1], sys.argv[2], float(sys.argv[3])

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

def callback(value, result):
    if MPI.COMM_WORLD.rank == 0:
        with open(path + ".log", "a") as log:
            print(value, file=log)
        if value == fatal and moment == "callback":
            die()
        if value == fatal:
            sys.setprofile(lambda frame, event, called: called is os.fsync and die())

steps(boxes(), path, callback=callback)
"""


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_answer(tmp_path):
    """One rank is killed at the end of a callback; two ranks resume, and are killed within a save."""
    path = tmp_path / "state"
    options = {"cwd": ROOT / "tests", "env": {"PYTHONPATH": ROOT / "verification"}, "check": False}
    whole, resumed, seen = boxes(), boxes(), []
    expected = steps(whole, None)
    assert run(["-c", KILLED, path, "callback", 0.55], **options).returncode == -signal.SIGKILL
    assert run(["-c", KILLED, path, "save", 0.65], ranks=2, **options).returncode != 0
    assert path.with_suffix(".log").read_text().split() == ["0.3", "0.55", "0.55", "0.6", "0.65"]
    results = steps(resumed, path, callback=lambda value, _: seen.append(value))
    assert seen == [0.65]
    np.testing.assert_allclose(resumed.u.x.array, whole.u.x.array, atol=1e-7)
    for result, wanted in zip(results, expected, strict=True):
        assert result.energy == pytest.approx(wanted.energy, rel=1e-8, abs=1e-12)
        assert result.parameters == pytest.approx(wanted.parameters)
        assert result.injectivity
        assert result.injectivity.min_gap == pytest.approx(wanted.injectivity.min_gap, rel=1e-5)
