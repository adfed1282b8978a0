"""Validation of scalar arguments."""

import math
import numbers


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return ``value`` as a float, or raise unless it is a finite positive number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        wanted = "finite and not negative" if or_zero else "finite and positive"
        raise ValueError(f"{name} must be {wanted}, but {name} = {value}.")
    return number


def count(name: str, value: object) -> int:
    """Return ``value`` as an int, or raise unless it is a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, but {name} = {value!r}.")
    return int(value)
