"""The softest mode of a factorised matrix. Functions are collective."""

from typing import Protocol

import numpy as np
from dolfinx import la

from cn_dolfinx.meshes.cells import bounding_box, owned_cells
from cn_dolfinx.solvers.objective import Objective

_INVERSE_ITERATIONS = 8  # the shift leaves the lowest eigenvalue far nearer to 0 than the others
_ROUGH = 0.15  # the share of a mode that varies within the cells, at a wavelength of about five of them


class _Factor(Protocol):
    diagonal: np.ndarray

    def solve(self, forces: np.ndarray) -> np.ndarray: ...


def noise(objective: Objective) -> np.ndarray:
    """Free dofs that look random, and depend neither on the partition nor on the units."""
    (lower, upper), positions = bounding_box(objective.space.mesh), objective.identity
    waves = np.random.default_rng(0).uniform(300, 3000, (positions.shape[1], objective.space.dofmap.bs))
    values = np.sin(((positions - lower) / (upper - lower)) ** 2 @ waves + 1).ravel()
    return objective.constraints.masked(objective.part.extended(values))


def softest(objective: Objective, factor: _Factor) -> tuple[np.ndarray, float]:
    """By inverse iteration; and the cosine between the last two iterates, which is -1 for a negative eigenvalue."""
    weights, mode = factor.diagonal * ~objective.is_other, noise(objective)
    for _ in range(_INVERSE_ITERATIONS):
        last, mode = mode, factor.solve(weights * mode)
        mode /= np.sqrt(objective.dot(mode, weights * mode)) or 1.0
    return mode, objective.dot(last, weights * mode)


def is_of_cells(objective: Objective, factor: _Factor) -> bool:
    """Whether the softest mode has the size of a cell."""
    dofmap, owned = objective.space.dofmap, objective.part.restricted(softest(objective, factor)[0])
    mode = la.vector(dofmap.index_map, dofmap.bs)
    mode.array[: len(owned)] = owned
    mode.scatter_forward()
    values = mode.array.reshape(-1, dofmap.bs)[dofmap.list[owned_cells(objective.space.mesh)]]
    within, whole = objective.comm.allreduce(np.array([values.var(axis=1).sum(), (values**2).mean(axis=1).sum()]))
    return within > _ROUGH * whole
