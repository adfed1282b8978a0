"""Sizes beyond which work is refused before memory runs out."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI


@dataclass(slots=True)
class Limits:
    """Raise a limit on all ranks, as in ``cn.limits.cells = 50_000_000``.

    Attributes:
        cells: Of a mesh that ``create_box_union`` or ``read_mesh`` builds, which rank 0 holds whole.
        points: The penalty's quadrature points on one rank.
        pairs: The pairs of points that ``CiarletNecas.hessian`` stores on one rank. The solvers need none stored.
    """

    cells: int = 10_000_000
    points: int = 20_000_000
    pairs: int = 5_000_000


limits = Limits()


def require_within(name: str, size: float, what: str, remedy: str) -> None:
    """Raise if a size is beyond its limit."""
    if size > (limit := getattr(limits, name)):
        raise ValueError(
            f"{what} would have {size:,.0f} {name}, beyond the limit of {limit:,}. {remedy}, "
            f"or raise cn_dolfinx.limits.{name} if you have the memory."
        )


def free_megabytes(comm: MPI.Comm) -> int:
    """The memory that each rank may still take, if those of a machine share it equally. Collective."""
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, IndexError):
        free = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    # A container or a batch system may allow less.
    with suppress(OSError, ValueError):
        most, used = (int(Path("/sys/fs/cgroup", name).read_text()) for name in ("memory.max", "memory.current"))
        free = min(free, most - used)
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = machine.size
    machine.Free()
    return max(comm.allreduce(free // ranks, op=MPI.MIN) // 10**6, 1)
