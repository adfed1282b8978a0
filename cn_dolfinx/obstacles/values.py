"""Numbers that may change between solves."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type


def _expression_value(expression: Any) -> np.ndarray:
    fields = extract_type(expression, (ufl.Coefficient, ufl.Argument, ufl.classes.GeometricQuantity))
    if fields:
        raise TypeError("it varies in space")
    values = {each: ufl.as_tensor(each.value.tolist()) if each.ufl_shape else float(each.value) for each in
              extract_type(expression, fem.Constant)}  # fmt: skip
    plain = ufl.replace(expression, values)
    return np.reshape([plain((0.0,) * 3, component=index) for index in np.ndindex(plain.ufl_shape)], plain.ufl_shape)


def _present(value: Any) -> np.ndarray:
    if isinstance(value, fem.Constant):
        return np.array(value.value, dtype=float)
    if isinstance(value, ufl.core.expr.Expr):
        return _expression_value(value)
    if isinstance(value, list | tuple):
        return np.array([_present(each) for each in value])
    if value is None or isinstance(value, str | bool):
        raise TypeError("it is no number")
    return np.array(value, dtype=float)


def present_value(name: str, value: Any) -> np.ndarray:
    """The finite value of numbers, of ``fem.Constant``s, or of UFL expressions of them."""
    try:
        array = _present(value)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise TypeError(
            f"{name} must be made of numbers, fem.Constants, or UFL expressions of Constants, not {value!r}: {error}."
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it is {array}.")
    return array


def present_number(name: str, value: Any) -> float:
    """Like :func:`present_value`, for one number."""
    if (array := present_value(name, value)).size != 1:
        raise ValueError(f"{name} must be one number, not {array}.")
    return float(array.item())


def present_vector(name: str, value: Any, dim: int | None = None) -> np.ndarray:
    """Like :func:`present_value`, for a vector of the dimension 2 or 3."""
    dims = (2, 3) if dim is None else (dim,)
    if (array := present_value(name, value)).ndim != 1 or len(array) not in dims:
        raise ValueError(f"{name} has the wrong dimension: {array} needs {' or '.join(map(str, dims))} components.")
    return array
