"""Compilation of UFL, safe against concurrent and killed runs."""

import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx.naming
import llvmlite.binding
import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import Mesh

from cn_dolfinx.core.folders import is_writable, locked, spare_cache
from cn_dolfinx.core.parallel import collective

# Vectorising halves the time to assemble a Hessian.
_FLAGS = ["-O3", "-g0", *(["-march=native"] if platform.machine() == "x86_64" else [])]


def _cache_root() -> Path:
    """Our part of DOLFINx's cache, or a temporary folder if that cannot be written."""
    root = jit.get_options()["cache_dir"] / "cn_dolfinx"
    if is_writable(root):
        return root
    if (spare := spare_cache()) is None:
        raise OSError(f"Cannot write compiled forms to {root}. Set XDG_CACHE_HOME to a folder that you may write to.")
    return spare / "forms"


@contextmanager
def _jit_options(comm: MPI.Comm, signature: str, flags: list[str] = _FLAGS) -> Iterator[dict[str, Any]]:
    # FFCx marks a compilation in progress by a C file, which a killed run leaves behind for good. With one
    # locked folder a form, a mark that the holder of the lock finds can only be such a leftover.
    # The processor is part of the path because the code is tuned for it, and home folders are shared.
    with ExitStack() as stack:
        with collective(comm):
            cache = _cache_root() / llvmlite.binding.get_host_cpu_name() / signature[:24]
            if comm.rank == 0 and stack.enter_context(locked(cache)):
                for source in cache.glob("*.c"):
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink()
        yield {"cache_dir": cache, "cffi_extra_compile_args": flags}


def compile_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """Compile a form. Collective."""
    # At -O3, the compiler needs minutes for the Hessian on the inner facets of a solid.
    bulky = form.integrals_by_type("interior_facet") and form.ufl_domain().topological_dimension == 3
    with _jit_options(comm, form.signature(), ["-O1", *_FLAGS[1:]] if bulky else _FLAGS) as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: np.ndarray, mesh: Mesh) -> fem.Expression:
    """Compile an expression for points of the reference cell. Collective."""
    with _jit_options(mesh.comm, ffcx.naming.compute_signature([(expression, points)], "")) as options:
        return fem.Expression(expression, points, comm=mesh.comm, jit_options=options)
