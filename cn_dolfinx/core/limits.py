"""Sizes beyond which work is refused before memory runs out."""

from dataclasses import dataclass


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
