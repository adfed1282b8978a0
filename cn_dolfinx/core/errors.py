"""The error of a failed solve, which terms raise too."""


class ConvergenceError(RuntimeError):
    """A solve failed. It is raised on every rank, and the unknown is back at its last good state."""
