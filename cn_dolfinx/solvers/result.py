"""What a solve returns."""

from dataclasses import dataclass, field

from cn_dolfinx.injectivity.check import Report


@dataclass(frozen=True)
class Result:
    """The outcome of a solve, the same on all ranks.

    Attributes:
        energy: The total energy; NaN for a model that is given by its residual.
        penalty_energy: The share of the nonlocal terms in it.
        iterations: All Newton steps, also those that bring in the Dirichlet data, and those of tries that failed.
        injectivity: The report of ``check_injectivity``; None if that was skipped, or the unknown is no deformation.
        parameters: What ``ensure_injective`` chose for the penalty, by name; otherwise empty.
        increments: Those that ``step_load`` has accepted on the way from the last value.
    """

    energy: float
    penalty_energy: float
    iterations: int
    injectivity: Report | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    increments: int = 1
