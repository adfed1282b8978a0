"""The penalty as a plain sum over all pairs of cell midpoints. It uses nothing of cn_dolfinx."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from scipy.spatial.distance import cdist


def ramp(t, width):
    t = np.maximum(t, 0)
    return t if width == 0 else np.where(t < width, t**2 / (2 * width), t - width / 2)


def pair_density(x, y, volumes, eps, beta, smoothing, weight=1.0, g=None, norm=2, max_distance=np.inf):
    """The inner sum at each of the points `x` `(n, dim)`.

    `g` is a function of arrays (the identity if None), `norm` is 2 or `np.inf`, and `max_distance` caps |x - x'|.
    """
    g, metric = g or (lambda t: t), {2: "euclidean", np.inf: "chebyshev"}[norm]
    sums = np.zeros(len(x))
    for start in range(0, len(x), 64):
        rows = slice(start, start + 64)
        before = g(np.minimum(cdist(x[rows], x, metric), max_distance))
        after = g(cdist(y[rows], y, metric) / eps)
        sums[rows] = ramp(ramp(before, smoothing) - ramp(after, smoothing), smoothing) @ volumes
    return weight * eps ** -(beta + x.shape[1]) * sums


def _gather(mesh, values):
    return np.concatenate(mesh.comm.allgather(values))


def _midpoints(mesh):
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(dim, dim)
    return compute_midpoints(mesh, dim, cells), cells


def at_midpoints(function):
    """The values `(cells, components)` of a Function in the cells of all ranks, which have straight edges."""
    V = function.function_space
    points, cells = _midpoints(V.mesh)
    values = function.eval(points, cells) if len(cells) else np.empty(0)
    return _gather(V.mesh, values.reshape(len(cells), V.dofmap.bs))


def cell_volumes(mesh):
    """The volumes of the cells of all ranks."""
    Q = fem.functionspace(mesh, ("DG", 0))
    # Another test process may be compiling the same form.
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(Q) * ufl.dx, jit_options={"timeout": 120}))
    return _gather(mesh, volumes.array[Q.dofmap.list[_midpoints(mesh)[1], 0]])


def sample(y):
    """Midpoints, their images and the volumes of the cells of all ranks, for a Function y or for `x + u`."""
    (function,) = ufl.algorithms.extract_coefficients(y)
    mesh = function.function_space.mesh
    x, values = _gather(mesh, _midpoints(mesh)[0][:, : mesh.geometry.dim]), at_midpoints(function)
    return x, values if y is function else x + values, cell_volumes(mesh)


def density(y, *args, **options):
    """The marginal density, in the order of `at_midpoints`. The arguments are those of `pair_density`."""
    return pair_density(*sample(y), *args, **options)


def energy(y, *args, **options):
    """The penalty, on all ranks. The arguments are those of `pair_density`."""
    x, images, volumes = sample(y)
    return volumes @ pair_density(x, images, volumes, *args, **options)
