"""The derivatives of the gaps in the nodes of their two facets.

A gap is d = n.r, where r = y(own place) - y(other place) is stationary in up to two coordinates, with the tangents
T_i = r_,i. With G = T_i.T_j, K = n.r_,ij, M = G + d K, and for a change of the nodes a = T_i.dr, c = n.dr_,i:

    d' = n.dr,    d'' = a (G^-1 K M^-1) a - 2 a M^-1 c - d c M^-1 c + |dr across n and all T_i|^2 / d.
"""

import numpy as np

from cn_dolfinx.core.native import bare, compiled_bare
from cn_dolfinx.terms.surface import detection as d
from cn_dolfinx.terms.surface import geometry as g
from cn_dolfinx.terms.surface.detection import Contacts
from cn_dolfinx.terms.surface.geometry import Vector, cross, dot, plus, times, unit
from cn_dolfinx.terms.surface.shape import Shape

_RANK = 7  # the vectors in d'' and d' d': d', two a, two c, and two across
_SINGULAR = 1e-3  # of det G; at a centre of curvature the gap has no second derivative


@bare
def _basis(table: np.ndarray, exponents: np.ndarray, s: float, t: float, sign: float, out: np.ndarray) -> None:
    """The basis functions and their derivatives by s and t ``(3, n)``, times a sign."""
    out[:] = 0.0
    for k in range(len(exponents)):
        a, b = g.power(s, exponents[k, 0]), g.power(t, exponents[k, 1])
        for node in range(table.shape[1]):
            entry = sign * table[k, node]
            out[0, node] += entry * a[0] * b[0]
            out[1, node] += entry * a[1] * b[0]
            out[2, node] += entry * a[0] * b[1]


@bare
def _side(names: np.ndarray, n: int, side: int) -> tuple[int, int, float]:
    """The facet of a contact's own or other side, the column of its place, and its sign in r; 0 for an obstacle."""
    if side == 0:
        return names[n, d.FACET], d.OWN_S, 0.0 if names[n, d.RIGID] < 0 else 1.0
    return names[n, d.OTHER], d.S, 0.0 if names[n, d.RIGID] > 0 else -1.0


@compiled_bare
def _offsets(contacts: Contacts, exponents: np.ndarray, facets: np.ndarray, out: np.ndarray) -> None:
    names, numbers = contacts
    for n in range(len(names)):
        for side in range(2):
            f, column, sign = _side(names, n, side)
            y = g.jet(facets, f, exponents, numbers[n, column], numbers[n, column + 1])[0]
            for k in range(3):
                out[n, k] += sign * y[k]


def offsets(contacts: Contacts, shape: Shape, facets: np.ndarray) -> np.ndarray:
    """r ``(contacts, 3)`` for any coefficients of the facets, without the part of an obstacle."""
    out = np.zeros((len(contacts.names), 3))
    _offsets(contacts, shape.exponents, facets, out)
    return out


@compiled_bare
def _spread(
    contacts: Contacts, forces: np.ndarray, exponents: np.ndarray, tables: np.ndarray, sides: np.ndarray,
    basis: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    names, numbers = contacts
    for n in range(len(names)):
        for side in range(2):
            f, column, sign = _side(names, n, side)
            _basis(tables[sides[f]], exponents, numbers[n, column], numbers[n, column + 1], sign, basis)
            for node in range(out.shape[1]):
                for k in range(3):
                    out[f, node, k] += basis[0, node] * forces[n, k]


def nodal_forces(
    contacts: Contacts, forces: np.ndarray, shape: Shape, tables: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """The sum of forces ``(contacts, 3)`` times r', on the nodes of each facet ``(facets, n, 3)``."""
    out = np.zeros((len(sides), tables.shape[2], 3))
    _spread(contacts, forces, shape.exponents, tables, sides, np.empty((3, tables.shape[2])), out)
    return out


@bare
def _fill(vector: np.ndarray, basis: np.ndarray, own: Vector, other: Vector, direction: Vector, dim: int) -> None:
    """direction . dr, with these weights of the value and of the two derivatives on each facet."""
    for side in range(2):
        weights = other if side else own
        for node in range(basis.shape[2]):
            factor = dot(weights, (basis[side, 0, node], basis[side, 1, node], basis[side, 2, node]))
            for k in range(dim):
                vector[(side * basis.shape[2] + node) * dim + k] = factor * direction[k]


@bare
def _across(normal: Vector) -> Vector:
    """A unit vector at a right angle to another."""
    other = (0.0, 0.0, 1.0) if abs(normal[2]) < 0.5 else (1.0, 0.0, 0.0)
    return unit(plus(other, -dot(other, normal), normal))


@bare
def _curvature(
    shape: Shape,
    facets: np.ndarray,
    contacts: Contacts,
    n: int,
    basis: np.ndarray,
    vectors: np.ndarray,
    core: np.ndarray,
) -> None:
    """Write d'' as vectors^T core vectors, from their rows 1 on."""
    names, numbers = contacts
    dim, kind, gap = 2 if len(shape.corners) == 2 else 3, names[n, d.KIND], numbers[n, d.GAP]
    normal = numbers[n, d.NORMAL], numbers[n, d.NORMAL + 1], numbers[n, d.NORMAL + 2]
    at = g.jet(facets, names[n, d.OTHER], shape.exponents, numbers[n, d.S], numbers[n, d.T])
    none, value = (0.0, 0.0, 0.0), (1.0, 0.0, 0.0)
    first = second = none
    own_second = other_first = other_second = none
    k11 = k12 = k22 = 0.0
    if kind == g.FACE:
        first, second, other_first, other_second = (
            times(-1.0, at[1]),
            times(-1.0, at[2]),
            (0.0, 1.0, 0.0),
            (0.0, 0.0, 1.0),
        )
        k11, k12, k22 = -dot(normal, at[3]), -dot(normal, at[4]), -dot(normal, at[5])
    elif kind != g.VERTEX:
        _, _, ds, dt = g.edge_line(shape, names[n, d.PLACE])
        tangent, bend = g.along(at, ds, dt)
        first, other_first, k11 = times(-1.0, tangent), (0.0, ds, dt), -dot(normal, bend)
    if kind == g.CROSSING:
        _, _, ds, dt = g.edge_line(shape, names[n, d.OWN_EDGE])
        own = g.jet(facets, names[n, d.FACET], shape.exponents, numbers[n, d.OWN_S], numbers[n, d.OWN_T])
        second, bend = g.along(own, ds, dt)
        own_second, k22 = (0.0, ds, dt), dot(normal, bend)
    # A coordinate that is not free has no tangent, and any metric.
    g11, g12, g22 = dot(first, first) or 1.0, dot(first, second), dot(second, second) or 1.0
    m11, m12, m22 = g11 + gap * k11, g12 + gap * k12, g22 + gap * k22
    flat, curved = g11 * g22 - g12 * g12, m11 * m22 - m12 * m12
    if curved > _SINGULAR * flat:
        _fill(vectors[1], basis, value, value, first, dim)
        _fill(vectors[2], basis, value, value, second, dim)
        _fill(vectors[3], basis, none, other_first, normal, dim)
        _fill(vectors[4], basis, own_second, other_second, normal, dim)
        inverse = (m22 / curved, -m12 / curved), (-m12 / curved, m11 / curved)
        bent = (g22 * k11 - g12 * k12, g22 * k12 - g12 * k22), (g11 * k12 - g12 * k11, g11 * k22 - g12 * k12)
        for i in range(2):
            for j in range(2):
                core[1 + i, 1 + j] = (bent[i][0] * inverse[0][j] + bent[i][1] * inverse[1][j]) / flat
                core[1 + i, 3 + j] = core[3 + i, 1 + j] = -inverse[i][j]
                core[3 + i, 3 + j] = -gap * inverse[i][j]
    if kind in (g.EDGE, g.VERTEX):
        if kind == g.VERTEX:
            first = _across(normal)
            _fill(vectors[6], basis, value, value, first, dim)
            core[6, 6] = 1 / gap
        _fill(vectors[5], basis, value, value, unit(cross(normal, first)), dim)
        core[5, 5] = 1 / gap


@bare
def _rigid_curvature(
    contacts: Contacts, n: int, dim: int, basis: np.ndarray, vectors: np.ndarray, core: np.ndarray
) -> None:
    """Like :func:`_curvature`, for a point on an obstacle."""
    numbers, value = contacts.numbers, (1.0, 0.0, 0.0)
    normal = numbers[n, d.NORMAL], numbers[n, d.NORMAL + 1], numbers[n, d.NORMAL + 2]
    axis = numbers[n, d.AXIS], numbers[n, d.AXIS + 1], numbers[n, d.AXIS + 2]
    if dot(axis, axis) == 0:
        axis = _across(normal)
        _fill(vectors[6], basis, value, value, axis, dim)
        core[6, 6] = numbers[n, d.BEND]
    _fill(vectors[5], basis, value, value, cross(normal, axis), dim)
    core[5, 5] = numbers[n, d.BEND]


@bare
def _both_bases(
    shape: Shape, contacts: Contacts, n: int, tables: np.ndarray, sides: np.ndarray, basis: np.ndarray
) -> None:
    for side in range(2):
        f, column, sign = _side(contacts.names, n, side)
        s, t = contacts.numbers[n, column], contacts.numbers[n, column + 1]
        _basis(tables[sides[f]], shape.exponents, s, t, sign, basis[side])


@compiled_bare
def _add_springs(
    shape: Shape, contacts: Contacts, springs: np.ndarray, tables: np.ndarray, sides: np.ndarray, targets: np.ndarray,
    basis: np.ndarray, blocks: np.ndarray,
) -> None:  # fmt: skip
    dim, nodes = springs.shape[1], basis.shape[2]
    for n in range(len(targets)):
        _both_bases(shape, contacts, n, tables, sides, basis)
        for i in range(2 * nodes):
            first = basis[i // nodes, 0, i % nodes]
            for j in range(2 * nodes if first != 0 else 0):
                factor = first * basis[j // nodes, 0, j % nodes]
                for k in range(dim):
                    for m in range(dim):
                        blocks[targets[n], i * dim + k, j * dim + m] += factor * springs[n, k, m]


def spring_blocks(
    shape: Shape, contacts: Contacts, springs: np.ndarray, tables: np.ndarray, sides: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Like :func:`pair_blocks`, for r' springs r' with matrices ``(contacts, dim, dim)``."""
    size = 2 * tables.shape[2] * springs.shape[1]
    blocks = np.zeros((targets.max(initial=-1) + 1, size, size))
    _add_springs(shape, contacts, springs, tables, sides, targets, np.empty((2, 3, tables.shape[2])), blocks)
    return blocks


@compiled_bare
def _add_blocks(
    shape: Shape, facets: np.ndarray, contacts: Contacts, law: np.ndarray, tables: np.ndarray, sides: np.ndarray,
    targets: np.ndarray, work: tuple, blocks: np.ndarray,
) -> None:  # fmt: skip
    (names, numbers), (basis, vectors, core, mixed) = contacts, work
    dim = 2 if len(shape.corners) == 2 else 3
    for n in range(len(names)):
        block = blocks[targets[n]]
        _both_bases(shape, contacts, n, tables, sides, basis)
        normal = numbers[n, d.NORMAL], numbers[n, d.NORMAL + 1], numbers[n, d.NORMAL + 2]
        _fill(vectors[0], basis, (1.0, 0.0, 0.0), (1.0, 0.0, 0.0), normal, dim)
        core[:] = 0.0
        if law[n, 0] != 0 and names[n, d.RIGID] > 0:
            _rigid_curvature(contacts, n, dim, basis, vectors, core)
        elif law[n, 0] != 0:
            _curvature(shape, facets, contacts, n, basis, vectors, core)
        for r in range(_RANK):
            mixed[:] = 0.0
            is_used = False
            for q in range(_RANK):
                factor = law[n, 1] if r == q == 0 else law[n, 0] * core[r, q]
                if factor != 0:
                    is_used = True
                    for j in range(len(mixed)):
                        mixed[j] += factor * vectors[q, j]
            for i in range(len(mixed) if is_used else 0):
                factor = vectors[r, i]
                for j in range(len(mixed)):
                    block[i, j] += factor * mixed[j]


def pair_blocks(
    shape: Shape, facets: np.ndarray, contacts: Contacts, law: np.ndarray, tables: np.ndarray, sides: np.ndarray,
    targets: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The sums of law[:, 0] d'' + law[:, 1] d' d' over the contacts of each target, in the dofs of its two facets."""
    size = 2 * tables.shape[2] * (2 if len(shape.corners) == 2 else 3)
    blocks = np.zeros((targets.max(initial=-1) + 1, size, size))
    work = np.empty((2, 3, tables.shape[2])), np.zeros((_RANK, size)), np.empty((_RANK, _RANK)), np.empty(size)
    _add_blocks(shape, facets, contacts, law, tables, sides, targets, work, blocks)
    return blocks
