"""Compilation of UFL, safe against concurrent and killed runs."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Compiler:
    """Compiles forms with a user's arguments to ``dolfinx.fem.form``, whose JIT options come before ours."""

    comm: MPI.Comm
    form_compiler_options: Mapping[str, Any] | None = None
    jit_options: Mapping[str, Any] | None = None
    entity_maps: Sequence[Any] | None = None

    def compile(self, form: Any) -> Any:
        """A form, or nested lists of them. What is compiled already, or None, stays. Collective."""
        if isinstance(form, Sequence):
            return [self.compile(each) for each in form]
        if not isinstance(form, ufl.Form):
            return fem.form(form)
        # At -O3, the compiler needs minutes for the Hessian on the inner facets of a solid.
        bulky = any(each.ufl_domain().topological_dimension == 3 for each in form.integrals_by_type("interior_facet"))
        with _jit_options(self.comm, form.signature(), ["-O1", *_FLAGS[1:]] if bulky else _FLAGS) as options:
            return fem.form(
                form,
                form_compiler_options=dict(self.form_compiler_options or {}),
                jit_options=options | dict(self.jit_options or {}),
                entity_maps=self.entity_maps,
            )


def compile_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """Compile a form with no options of a user's. Collective."""
    return Compiler(comm).compile(form)


def compile_expression(expression: Any, points: np.ndarray, mesh: Mesh) -> fem.Expression:
    """Compile an expression for points of the reference cell. Collective."""
    with _jit_options(mesh.comm, ffcx.naming.compute_signature([(expression, points)], "")) as options:
        return fem.Expression(expression, points, comm=mesh.comm, jit_options=options)
