"""The IPC Toolkit's barrier in 2D, with DOLFINx's assembly and MUMPS under a Newton method."""

import signal
import subprocess
import sys
import time

from petsc4py import PETSc

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from contact_cases import Model
from dolfinx import fem

from cn_dolfinx.core.forms import compile_form
from cn_dolfinx.meshes.cells import boundary_sides
from peers import Answer, Unavailable

DHAT, STIFFNESS, SEGMENTS = 1e-3, 10.0, 4
TOLERANCE = 1e-5  # of a Newton step at the full load; the force then has four digits
ROUGH = 1e-2  # and on the way there
MOST_STEPS = 3000
NEGATIVE_PIVOTS, ORDERING, MINIMUM_FILL = 12, 7, 2  # MUMPS's numbers; that ordering is the fastest here


def toolkit():
    """The module, on one thread."""
    probe = "import ipctk, numpy; ipctk.CollisionMesh(numpy.eye(2), numpy.array([[0, 1]]))"
    if code := subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode:
        raise Unavailable("its wheel needs AVX-512" if code == -signal.SIGILL else "pip install '.[bench]'")
    import ipctk  # noqa: PLC0415

    ipctk.set_num_threads(1)
    return ipctk


def _outline(V):
    """The matrix from the dofs to the vertices of the straight segments, those at rest, and the segments."""
    mesh, (cells, sides) = V.mesh, boundary_sides(V.mesh)
    ends = basix.geometry(mesh.basix_cell())[basix.topology(mesh.basix_cell())[1]]
    points = np.linspace(ends[:, 0], ends[:, 1], SEGMENTS + 1, axis=1)
    values = np.array([V.element.basix_element.tabulate(0, each)[0, :, :, 0] for each in points])[sides]
    nodes = V.dofmap.list[cells].repeat(SEGMENTS + 1, axis=0)
    x, rows = V.tabulate_dof_coordinates()[:, :2], np.arange(len(nodes)).repeat(nodes.shape[1])
    matrix = sp.csr_array((values.ravel().round(12), (rows, nodes.ravel())), (len(nodes), len(x)))
    rest, first, names = np.unique((matrix @ x).round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
    matrix.eliminate_zeros()
    names = names.reshape(len(cells), -1)
    return (
        sp.kron(matrix[first], sp.eye(2), "csr"),
        rest,
        np.column_stack([names[:, :-1].ravel(), names[:, 1:].ravel()]),
    )


def _definite_solve(matrix, b, shift):
    """With the least shift of the diagonal, from a tenth of the last, that leaves no negative pivot."""
    shift = shift / 10 if shift > 1e-6 else 0.0
    while True:
        shifted = sp.csr_array(matrix + sp.diags(shift * matrix.diagonal()))
        pattern = (each.astype(PETSc.IntType) for each in (shifted.indptr, shifted.indices))
        A = PETSc.Mat().createAIJ(shifted.shape, csr=(*pattern, shifted.data))
        pc = PETSc.PC().create()
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setOperators(A)
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(ORDERING, MINIMUM_FILL)
        pc.setUp()
        if not pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS):
            solution = A.createVecRight()
            pc.apply(PETSc.Vec().createWithArray(b), solution)
            return solution.array.copy(), shift
        shift = max(10 * shift, 1e-6)


def solve(case, load_steps=20):
    ipctk, model = toolkit(), Model(case)
    derivative = ufl.derivative(model.energy, model.u)
    forms = [
        compile_form(each, case.mesh.comm) for each in (model.energy, derivative, ufl.derivative(derivative, model.u))
    ]
    start = time.perf_counter()
    u, (to_outline, rest, edges) = model.u.x.array, _outline(model.V)
    mesh, collisions = ipctk.CollisionMesh(rest, edges), ipctk.NormalCollisions()
    collisions.use_area_weighting = True
    barrier, candidates = ipctk.BarrierPotential(DHAT, STIFFNESS, True), ipctk.Candidates()
    fixed, moved = (np.concatenate([bc.dof_indices()[0] for bc in bcs]) for bcs in (model.bcs, model.moved))
    free, elastic = np.setdiff1d(np.arange(len(u)), fixed), fem.create_matrix(forms[2])

    def outline(dofs):
        return rest + (to_outline @ dofs).reshape(-1, 2)

    def energy(dofs):
        u[:] = dofs
        collisions.build(candidates, mesh, outline(u), DHAT)
        return fem.assemble_scalar(forms[0]) + barrier(collisions, mesh, outline(u))

    def gradient():
        return fem.assemble_vector(forms[1]).array + to_outline.T @ barrier.gradient(collisions, mesh, outline(u))

    steps, shift, present = 0, 0.0, 0.0
    for load in np.linspace(0, 1, load_steps + 1)[1:]:
        targets, size = load * np.array(case.path[-1])[moved % 2], np.inf
        while size > (TOLERANCE if load == 1 else ROUGH):
            if (steps := steps + 1) > MOST_STEPS:
                raise RuntimeError(f"ipctk does not get beyond {load:.0%} of the load.")
            elastic.data[:] = 0
            fem.assemble_matrix(elastic, forms[2])
            contact = barrier.hessian(collisions, mesh, outline(u), ipctk.PSDProjectionMethod.CLAMP)
            hessian = sp.csr_array(elastic.to_scipy()) + to_outline.T @ contact @ to_outline
            base, step = u.copy(), np.zeros_like(u)
            step[moved] = targets - u[moved]
            is_lifting = abs(step).max() > 1e-12
            step[free], shift = _definite_solve(hessian[free][:, free], -(gradient() + hessian @ step)[free], shift)
            ends = outline(base), outline(base + step)
            candidates.build(mesh, *ends, DHAT / 2)
            share = candidates.compute_collision_free_stepsize(mesh, *ends, narrow_phase_ccd=ipctk.AdditiveCCD())
            while not (new := energy(base + share * step)) <= (1e300 if is_lifting else present + 1e-14):
                share /= 2
            present, size = new, np.inf if is_lifting and (share < 1 or load == 1) else abs(step).max()
    return Answer(np.bincount(moved % 2, gradient()[moved]), steps, time.perf_counter() - start)
