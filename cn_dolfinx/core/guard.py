"""Calls into users' objects, so that an error on one rank is raised on all."""

from collections.abc import Callable, Collection
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from cn_dolfinx.core.parallel import collective


class _GuardedShell:
    """The context of a shell that multiplies by a user's shell, and owns it."""

    def __init__(self, shell: PETSc.Mat, comm: MPI.Comm) -> None:
        self._shell, self._comm = shell, comm

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with collective(self._comm):
            self._shell.getPythonContext().mult(self._shell, x, y)

    def destroy(self, _: PETSc.Mat) -> None:
        self._shell.destroy()


def _guarded_result(result: Any, comm: MPI.Comm) -> Any:
    if not isinstance(result, PETSc.Mat) or result.getType() != PETSc.Mat.Type.PYTHON:
        return result
    shell = PETSc.Mat().createPython(result.getSizes(), _GuardedShell(result, comm), comm=comm)
    shell.setUp()
    return shell


class Guard:
    """Stands for an object. The named methods, and the products of shells that they return, become collective."""

    def __init__(self, target: object, methods: Collection[str], comm: MPI.Comm) -> None:
        vars(self).update({name: self._guarded(name, comm) for name in methods}, _target=target)

    def _guarded(self, name: str, comm: MPI.Comm) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            with collective(comm):
                result = getattr(self._target, name)(*args, **kwargs)
            return _guarded_result(result, comm)

        return call

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_target"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._target, name, value)

    def __str__(self) -> str:
        return str(self._target)
