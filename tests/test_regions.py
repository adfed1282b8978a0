"""Searches and reductions over points that stay on their ranks, against those over all points together."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from cn_dolfinx.core.parallel import at_greatest, global_box, global_quantiles
from cn_dolfinx.search.regions import SharedTree

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel


def points_by_rank(count):
    """Clouds that overlap in part. The second rank has none."""
    random = np.random.default_rng(count)
    return [random.normal(size=(count * (rank != 1), 3)) + rank for rank in range(WORLD.size)]


@pytest.mark.parametrize("count", [2, 50])
def test_the_nearest_points_of_all_ranks(count):
    clouds, asked = points_by_rank(count), 2 * np.random.default_rng(WORLD.rank).normal(size=(20, 3))
    names = np.concatenate([(rank << 32) + np.arange(len(cloud)) for rank, cloud in enumerate(clouds)])
    expected = names[cdist(asked, np.concatenate(clouds)).argsort(axis=1)[:, :6]]
    found = SharedTree(WORLD, clouds[WORLD.rank]).nearest(asked, 6)
    assert np.array_equal(found[:, : len(names)], expected)
    assert (found[:, len(names) :] == -1).all()


@pytest.mark.parametrize("count", [1, 200])
@pytest.mark.parametrize("spread", [np.exp, np.round, lambda x: 1 + 2e-16 * x], ids=["skewed", "ties", "round-off"])
def test_quantiles(count, spread):
    values, shares = [spread(9 * cloud[:, 0]) for cloud in points_by_rank(count)], np.linspace(0, 1, 8)
    expected = np.quantile(np.concatenate(values), shares, method="lower")
    assert np.array_equal(global_quantiles(WORLD, values[WORLD.rank], shares), expected)


def test_extremes():
    clouds = points_by_rank(9)
    own, everyone = clouds[WORLD.rank], np.concatenate(clouds)
    assert np.array_equal(global_box(WORLD, own), [everyone.min(axis=0), everyone.max(axis=0)])
    assert np.array_equal(at_greatest(WORLD, own[:, 0], own)[1], everyone[everyone[:, 0].argmax()])
    assert at_greatest(WORLD, own[:0, 0], own[:0]) == (-np.inf, None)
