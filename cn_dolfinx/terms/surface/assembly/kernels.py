"""Compiled sums from the contact pairs to the nodes of their two facets."""

import numpy as np

from cn_dolfinx.core.native import bare, compiled_bare
from cn_dolfinx.terms.surface.assembly.pattern import Pattern
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.columns import Contacts
from cn_dolfinx.terms.surface.geometry.kinematics import direction_of, side_of
from cn_dolfinx.terms.surface.geometry.shape import Shape


@bare
def _basis(shape: Shape, contacts: Contacts, n: int, tables: np.ndarray, sides: np.ndarray, out: np.ndarray) -> None:
    """The factors ``(parts, nodes of both sides)`` of the nodes in r, r_,1 and r_,2."""
    (names, numbers), nodes = contacts, tables.shape[2]
    out[:] = 0.0
    for side in range(2):
        f, column, sign = side_of(names, n, side)
        if sign == 0:
            continue
        first, second = direction_of(shape, names, n, side, 0), direction_of(shape, names, n, side, 1)
        for k in range(len(shape.exponents)):
            a, b = (
                g.power(numbers[n, column], shape.exponents[k, 0]),
                g.power(numbers[n, column + 1], shape.exponents[k, 1]),
            )
            by_s, by_t = a[1] * b[0], a[0] * b[1]
            values = a[0] * b[0], first[0] * by_s + first[1] * by_t, second[0] * by_s + second[1] * by_t
            for part in range(len(out)):
                for node in range(nodes):
                    out[part, side * nodes + node] += sign * values[part] * tables[sides[f], k, node]


@compiled_bare
def _add_forces(
    shape: Shape, contacts: Contacts, forces: np.ndarray, tables: np.ndarray, sides: np.ndarray, basis: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    nodes = tables.shape[2]
    for n in range(len(forces)):
        _basis(shape, contacts, n, tables, sides, basis)
        for side in range(2):
            f = side_of(contacts.names, n, side)[0]
            for part in range(len(basis)):
                for node in range(nodes):
                    for k in range(forces.shape[2]):
                        out[f, node, k] += basis[part, side * nodes + node] * forces[n, part, k]


def nodal_sums(
    shape: Shape, contacts: Contacts, values: np.ndarray, tables: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """Values ``(pairs, parts, k)``, times the nodes' factors in r, r_,1 and r_,2, summed to ``(facets, n, k)``."""
    out = np.zeros((len(sides), tables.shape[2], values.shape[2]))
    basis = np.empty((values.shape[1], 2 * tables.shape[2]))
    _add_forces(shape, contacts, np.ascontiguousarray(values), tables, sides, basis, out)
    return out


def nodal_forces(
    shape: Shape, contacts: Contacts, forces: np.ndarray, tables: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """Forces that do work on r alone, or on all of q, as forces on the nodes of each facet ``(facets, n, dim)``."""
    dim = 2 if len(shape.corners) == 2 else 3
    return nodal_sums(shape, contacts, forces.reshape(len(forces), forces.shape[1] // dim, dim), tables, sides)


@bare
def _add_pair(matrix: np.ndarray, basis: np.ndarray, row: np.ndarray, block: np.ndarray) -> None:
    """To the block ``(nodes, dim, dim * nodes)`` of its two facets."""
    (parts, nodes), dim = basis.shape, block.shape[1]
    for a in range(parts):
        for k in range(dim):
            for m in range(dim):
                for j in range(nodes):
                    row[m * nodes + j] = matrix[a * dim + k, m] * basis[0, j]
                for b in range(1, parts):
                    entry = matrix[a * dim + k, b * dim + m]
                    for j in range(nodes):
                        row[m * nodes + j] += entry * basis[b, j]
            for i in range(nodes):
                factor = basis[a, i]
                for j in range(len(row) if factor != 0 else 0):
                    block[i, k, j] += factor * row[j]


@bare
def _move_block(block: np.ndarray, nodes: np.ndarray, pattern: Pattern, places: np.ndarray, out: np.ndarray) -> None:
    """Add it to the entries of its nodes, and clear it."""
    count, dim = block.shape[:2]
    for i in range(count):
        for entry in range(pattern.starts[nodes[i]], pattern.starts[nodes[i] + 1]):
            places[pattern.columns[entry]] = entry
        for j in range(count):
            entry = places[nodes[j]]
            for k in range(dim):
                for m in range(dim):
                    out[entry, k, m] += block[i, k, m * count + j]
                    block[i, k, m * count + j] = 0.0


@compiled_bare
def _add_matrices(
    shape: Shape, contacts: Contacts, matrices: np.ndarray, tables: np.ndarray, sides: np.ndarray, pattern: Pattern,
    work: tuple, out: np.ndarray,
) -> None:  # fmt: skip
    basis, row, block, places = work
    for couple in range(len(pattern.nodes)):
        for place in range(pattern.firsts[couple], pattern.firsts[couple + 1]):
            _basis(shape, contacts, pattern.order[place], tables, sides, basis)
            _add_pair(matrices[pattern.order[place]], basis, row, block)
        _move_block(block, pattern.nodes[couple], pattern, places, out)


def node_blocks(
    shape: Shape, contacts: Contacts, matrices: np.ndarray, tables: np.ndarray, sides: np.ndarray, pattern: Pattern
) -> np.ndarray:
    """Matrices in r alone, or in all of q, summed for each entry of the pattern ``(entries, dim, dim)``."""
    nodes, dim = 2 * tables.shape[2], 2 if len(shape.corners) == 2 else 3
    basis, row = np.empty((matrices.shape[1] // dim, nodes)), np.empty(nodes * dim)
    work = basis, row, np.zeros((nodes, dim, dim * nodes)), np.empty(len(pattern.numbers), dtype=np.int64)
    out = np.zeros((len(pattern.columns), dim, dim))
    _add_matrices(shape, contacts, np.ascontiguousarray(matrices), tables, sides, pattern, work, out)
    return out
