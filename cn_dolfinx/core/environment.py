"""Checks, on import, that a usable DOLFINx and PETSc are installed."""

_REMEDY = (
    "Install the real-valued DOLFINx 0.11 with petsc4py: on Linux x86-64, `pip install '.[binary]'` in the "
    "cn_dolfinx checkout; elsewhere, `conda install -c conda-forge fenics-dolfinx=0.11 'petsc=*=real*'`."
)
_OLDEST_PETSC = (3, 24)  # the first with SNES.getVariableBounds, which each NonlinearProblem with a term calls


def check_build(version: str, scalar_kind: str, scalar_bytes: int) -> None:
    """Raise unless the version and the scalar type (as NumPy describes it) are supported."""
    if version.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"cn_dolfinx needs DOLFINx 0.11, but found {version}. {_REMEDY}")
    if scalar_kind == "c":
        raise ImportError(f"This DOLFINx is complex-valued, and energies must be real. {_REMEDY}")
    if scalar_bytes != 8:
        raise ImportError(f"This DOLFINx is not built in double precision. {_REMEDY}")


def check_petsc(version: tuple[int, ...]) -> None:
    """Raise unless PETSc's version is recent enough. DOLFINx itself can be built with older ones."""
    if version < _OLDEST_PETSC:
        needed, found = (".".join(map(str, each)) for each in (_OLDEST_PETSC, version))
        raise ImportError(f"cn_dolfinx needs PETSc {needed} or newer, but found {found}. {_REMEDY}")


def _check_installation() -> None:
    try:
        # The binary wheel finds libmpi only once mpi4py has loaded it.
        from mpi4py import MPI  # noqa: F401
        from petsc4py import PETSc

        import dolfinx
        import numpy as np
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"cn_dolfinx cannot import DOLFINx ({error}). {_REMEDY}") from error
    scalar = np.dtype(PETSc.ScalarType)
    check_build(dolfinx.__version__, scalar.kind, scalar.itemsize)
    check_petsc(PETSc.Sys.getVersion())


_check_installation()
