"""What a checkpoint keeps of the term, as tables whose rows do not depend on the ranks. Functions are collective."""

from dataclasses import replace
from typing import Any

import numpy as np

from cn_dolfinx.terms.surface.assembly.friction import History
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import Named
from cn_dolfinx.terms.surface.model import Model


def _gathered(boundary: Boundary, names: np.ndarray, table: np.ndarray) -> np.ndarray:
    rows = np.column_stack([names, table])
    rows = np.concatenate(boundary.comm.gather(rows) or [rows[:0]])
    return rows[np.argsort(rows[:, 0])]


def saved_rows(boundary: Boundary, table: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """On rank 0, the used rows of a table over the facets, each after its key."""
    return _gathered(boundary, boundary.keys[is_used], table[is_used])


def with_saved_rows(boundary: Boundary, table: np.ndarray, saved: Any) -> np.ndarray:
    """The reverse of :func:`saved_rows`, with this table for the other facets."""
    rows, table = np.reshape(saved, (-1, 1 + table.shape[1])), table.copy()
    known = np.isin(boundary.keys, rows[:, 0])
    table[known] = rows[np.searchsorted(rows[:, 0], boundary.keys[known]), 1:]
    return table


def saved_history(model: Model) -> dict[str, Any]:
    """All but the places, which follow from the saved unknown."""
    boundary, history, (names, forces) = model.boundary, model.history, model.history.forces
    return {
        "poses": history.end.poses,
        "grip": _gathered(boundary, names, np.pad(forces, ((0, 0), (0, 3 - boundary.dim)))),
        "slips": saved_rows(boundary, history.slips, history.slips.any(axis=1)),
    }


def restored_history(model: Model, saved: dict[str, Any]) -> History:
    """The reverse of :func:`saved_history`, at the present y."""
    boundary, rows = model.boundary, np.reshape(saved["grip"], (-1, 4))
    history, names = History.empty(boundary, list(map(np.array, saved["poses"]))), rows[:, 0].astype(np.int64)
    own = np.isin(model.naming.split(names)[0], boundary.keys)
    slips = with_saved_rows(boundary, history.slips, saved["slips"])
    return replace(history, forces=Named(names[own], rows[own, 1 : 1 + boundary.dim]), slips=slips)
