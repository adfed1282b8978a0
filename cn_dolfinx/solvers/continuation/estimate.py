"""The forces by which two ways to one load are compared."""

import numpy as np

from cn_dolfinx.solvers.constraints.conditions import dirichlet_only
from cn_dolfinx.solvers.constraints.dirichlet import held_dofs
from cn_dolfinx.solvers.problem import Problem

_MINOR = 0.1  # of the greatest force; the error of a smaller one is measured against that

Forces = list[np.ndarray]


class Comparison:
    """Of the nodal reactions of each support, and of the terms' resultants. Methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self._objective = objective = problem.control.objective
        self._supports = [
            held_dofs(objective.unknowns, [bc]) & ~objective.is_other for bc in dirichlet_only(problem.bcs)
        ]
        self._sizes: np.ndarray | float = 0.0

    def _norms(self, forces: Forces) -> np.ndarray:
        return self._objective.comm.allreduce(np.array([abs(each).sum() for each in forces]))

    def forces(self) -> Forces:
        """At the present state."""
        objective, all_forces = self._objective, self._objective.forces()
        resultants = [
            each * (objective.comm.rank == 0) for adapter in objective.adapters for each in adapter.resultants()
        ]
        forces = [all_forces[dofs] for dofs in self._supports] + resultants
        if (linkage := objective.constraints.linkage) is not None:
            forces.append(all_forces[linkage.slaves])
        self._sizes = np.maximum(self._sizes, self._norms(forces))
        return forces

    def difference(self, first: Forces, second: Forces) -> float:
        """The greatest one, relative to the greatest size that each force has been seen to have."""
        sizes = np.maximum(self._sizes, _MINOR * np.max(self._sizes, initial=0))
        norms = self._norms([a - b for a, b in zip(first, second, strict=True)])
        return float((norms / np.maximum(sizes, 1e-300)).max(initial=0))
