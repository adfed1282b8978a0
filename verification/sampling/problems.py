"""Turns a seed into a problem, and solves it with defaults only."""

from dataclasses import replace

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from shapes import meshing, occ

import cn_dolfinx as cn
from cn_dolfinx.meshes.validity import inverted_cell
from sampling import bodies
from sampling.assemblies import STRESS, Assembly, add_foot
from sampling.draws import Draw

COARSER = {2: 1.0, 3: 1.5}  # keeps a problem to seconds
SQUASH = 0.2  # of its height, for a comb whose spine a tool presses too
PER_TURN = 6
DEPTH = 0.12  # of a solid


def _mesh(chosen: Draw, comm, per_turn: int):
    random = np.random.default_rng([chosen.dim, chosen.seed, 2])

    def size(_, x):
        least = 1 / chosen.grading
        graded = min(1, least + 2 * np.linalg.norm(x[:2] - figure.focus))
        return figure.size * COARSER[chosen.dim] / chosen.fineness * graded

    with meshing(comm, size, chosen.dim, chosen.order, chosen.boxes) as made:
        gmsh.option.setNumber("Mesh.MinimumLineNodes", 3 if chosen.boxes else 2)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", per_turn)
        measures = {"foam": {"most": 2}, "knives": {"dim": 3}}.get(chosen.family, {}) if chosen.dim == 3 else {}
        figure = getattr(bodies, chosen.family)(random, **measures)
        if chosen.kind == "tied":
            add_foot(figure)
        for k, part in enumerate(figure.parts if chosen.dim == 3 and not figure.is_solid else []):
            inset = random.choice([0, DEPTH / 8]) * (k > 0)
            occ.translate(part, 0, 0, inset)
            occ.extrude(part, 0, 0, DEPTH - 1.5 * inset, numElements=[1 + k % 2], recombine=chosen.boxes)
    return made.mesh, figure


def _valid_mesh(chosen: Draw, comm, per_turn: int = 0):
    """If Gmsh inverts a cell, the sizes follow the curvature, ``per_turn`` to a circle; and then it gets simplices."""
    try:
        mesh, figure = _mesh(chosen, comm, per_turn)
    except ValueError:
        if not chosen.boxes:
            raise
        # Gmsh has left prisms among the hexahedra.
        return _valid_mesh(replace(chosen, boxes=False), comm, per_turn)
    if inverted_cell(mesh) is None:
        return mesh, figure
    if per_turn:
        chosen = replace(chosen, boxes=False) if chosen.boxes else replace(chosen, order=1)
    return _valid_mesh(chosen, comm, PER_TURN)


class Tool:
    """A rigid obstacle that starts above a point, and its signed distance in closed form."""

    def __init__(self, chosen: Draw, random, start: np.ndarray, shift: fem.Constant) -> None:
        dim, length, up = chosen.dim, chosen.length, np.eye(chosen.dim)[1]
        self.kind, self._start, self._shift, self._up = chosen.tool, start, shift, up
        self._radius, self._slope = length * random.uniform(0.4, 1.5), random.uniform(0.05, 0.3)
        if self.kind == "plane":
            self.obstacle = cn.Plane(fem.Constant(shift.ufl_domain(), start) + shift, -up)
        elif self.kind == "ball":
            self.obstacle = cn.Sphere(fem.Constant(shift.ufl_domain(), start + self._radius * up) + shift, self._radius)
        else:
            outline = 3 * length * np.array([(0, 0), (1, self._slope), (-1, self._slope)])
            if self.kind == "sheet":
                outline = 3 * length * np.array([(-1, 0), (1, 0), (0, 10 ** random.uniform(-5, -3))])
            points, facets = outline, [(0, 1), (1, 2), (2, 0)]
            if dim == 3:
                points = np.concatenate([np.column_stack([outline, [z * length] * 3]) for z in (-2, 2)])
                sides = [face for a, b in facets for face in ((a, b, b + 3), (a, b + 3, a + 3))]
                facets = [*sides, (0, 2, 1), (3, 4, 5)]
            self.obstacle = cn.RigidSurface((points + start, np.array(facets)), translation=shift)

    def load(self, force) -> None:
        """Let a force press it down, in place of the given motion."""
        self.obstacle = cn.RigidBody(self.obstacle, force=[None, force, None][: len(self._up)])

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Negative inside."""
        is_loaded = isinstance(self.obstacle, cn.RigidBody)
        offsets = points - self._start - (self.obstacle.translation if is_loaded else self._shift.value)
        if self.kind == "ball":
            return np.linalg.norm(offsets - self._radius * self._up, axis=1) - self._radius
        slope = self._slope if self.kind == "wedge" else 0.0
        return (slope * abs(offsets[:, 0]) - offsets[:, 1]) / np.hypot(1, slope)


class Sample:
    """A neo-Hookean body, which a given displacement or a tool presses down and a little sideways. Collective.

    Attributes:
        moduli: The shear modulus of each cell, and ``lam`` the ratio of Lame's other constant to it.
    """

    def __init__(self, chosen: Draw, comm, has_contact: bool = True) -> None:
        random, dim, self.chosen = np.random.default_rng([chosen.dim, chosen.seed, 1]), chosen.dim, chosen
        mesh, self.figure = mesh, figure = _valid_mesh(chosen, comm)
        V = fem.functionspace(mesh, ("Lagrange", chosen.degree, (dim,)))
        self.u, self.shift, self.lam = fem.Function(V), fem.Constant(mesh, np.zeros(dim)), chosen.lam
        self.moduli = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        cells = np.arange(len(self.moduli.x.array), dtype=np.int32)
        middles = compute_midpoints(mesh, dim, cells)
        factors = np.where(figure.stiff(middles.T), chosen.ratio, 1.0)
        self.moduli.x.array[self.moduli.function_space.dofmap.list[:, 0]] = chosen.modulus * factors

        def nodes(marker):
            return fem.locate_dofs_geometrical(V, marker)

        self.bcs = [fem.dirichletbc(0.0, dim * nodes(figure.guided) + k, V.sub(k)) for k in (0, 2)[: dim - 1]]
        self.base = fem.dirichletbc(np.zeros(dim), nodes(figure.base), V)
        self.bcs += [self.base] * (chosen.kind != "rolling")
        self.assembly = Assembly(chosen.kind, mesh)
        self.coupled = nodes(self.assembly.marker) if chosen.kind != "wet" else []
        if dim == 3 and not figure.is_solid:
            # A plane of symmetry, without which so thin a plate would buckle away from its contact.
            self.bcs.append(fem.dirichletbc(0.0, dim * nodes(lambda p: abs(p[2]) < 1e-9) + 2, V.sub(2)))
        if chosen.tool == "none":
            self.bcs.append(fem.dirichletbc(self.shift, nodes(figure.grip), V))
        x = mesh.geometry.x
        x[:, :2] += np.outer(x[:, 2], random.uniform(-0.1, 0.1, 2) * [1, chosen.tool == "none"])
        top, clear = comm.allreduce(x[:, 1].max(initial=-np.inf), op=max), random.uniform(0.003, 0.03)
        x *= chosen.length
        aside = random.uniform(-0.3, 0.3, dim) * (chosen.family != "stack" or chosen.tool != "none")
        aside[2:] *= chosen.tool != "none"
        is_on_spine = chosen.family == "comb" and chosen.tool in ("plane", "wedge", "sheet")
        self.end = (
            chosen.length
            * min(figure.travel, SQUASH * top if is_on_spine else np.inf)
            * np.where(np.arange(dim) == 1, -1, aside)
        )
        # The way back is a share of the way in contact, so that a tool still presses at its end.
        self.back = self.end * np.where(np.arange(dim) == 1, 0.8, -0.5)
        self.tool = None
        if chosen.tool != "none":
            start = chosen.length * np.array([figure.aim, top + clear, DEPTH / 2])[:dim]
            self.tool = Tool(chosen, random, start, self.shift)
            self.end[1] -= chosen.length * clear
            self.back[1] -= chosen.length * clear

        stress = STRESS * chosen.modulus / self.end[1] * self.shift[1]
        if chosen.kind == "loaded tool":
            self.tool.load(-stress * chosen.length ** (dim - 1) * DEPTH ** (dim - 2) / 3)
        y = ufl.SpatialCoordinate(mesh) + self.u
        F, lam = ufl.grad(y), fem.Constant(mesh, self.lam)
        log = ufl.ln(ufl.det(F))
        self.quadrature = 2 * chosen.degree + chosen.boxes
        energy = self.moduli * ((ufl.inner(F, F) - dim) / 2 - log + lam / 2 * log**2) * ufl.dx(degree=self.quadrature)
        obstacles = [self.tool.obstacle] if self.tool else []
        self.contact = cn.SurfaceContact(y, friction=chosen.friction, obstacles=obstacles) if has_contact else None
        self.assembly.build(V, self.contact, chosen.length, stress)
        terms, couplings = [self.contact] * has_contact + self.assembly.terms, self.assembly.couplings
        self.problem = cn.MinimizationProblem(energy, self.u, penalty=terms, bcs=self.bcs + couplings)
        if chosen.kind == "rolling":
            self.base = couplings[0]

    def solve(self, **stepping) -> list:
        loads = np.linspace(0 * self.end, self.end, self.chosen.steps + 1)[1:]
        if self.chosen.kind == "reversed":
            loads = [*loads, self.back]
        return cn.step_load(self.problem, self.shift, loads, progress=False, **stepping)
