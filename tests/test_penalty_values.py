"""The penalty's energy and density against reference values, a closed form and the sum over all pairs."""

import all_pairs
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from models import BOXES, CUBES, PINCERS, body

import cn_dolfinx as cn

SEEDS = st.integers(0, 2**32 - 1)


def translate(m, upper, lower):
    """Move the bodies on either side of the plane where the last coordinate is zero."""
    m.u.interpolate(lambda x: np.where(x[len(upper) - 1] > 0, np.array(upper)[:, None], np.array(lower)[:, None]))


def waves(V, rng, size, frequency=2.0):
    """The dofs of a random smooth field."""
    dim, field = V.mesh.geometry.dim, fem.Function(V)
    amplitudes, vectors, phases = rng.normal(size=(dim, 4)), rng.normal(size=(4, dim)), rng.uniform(0, 7, (4, 1))
    field.interpolate(lambda x: size * amplitudes @ np.sin(frequency * vectors @ x[:dim] + phases))
    field.x.scatter_forward()
    return field.x.array.copy()


def overlap_at_random(m, rng):
    """Press the body nearly flat, so that some pairs are sure to contribute, and distort it."""
    dim = m.mesh.geometry.dim
    m.u.interpolate(lambda x: -0.8 * np.eye(dim)[:, -1:] * x[dim - 1])
    m.u.x.array[:] += waves(m.V, rng, 0.3)


def assert_equals_all_pairs(penalty):
    x, y, volumes = all_pairs.sample(penalty.y)
    expected = all_pairs.pair_density(x, y, volumes, penalty.eps, penalty.beta, penalty.smoothing, penalty.weight)
    energy, density = penalty.energy(), all_pairs.at_midpoints(penalty.density())[:, 0]
    assert energy == pytest.approx(volumes @ expected, rel=1e-12, abs=0)
    assert energy == pytest.approx(volumes @ density, rel=1e-12, abs=0)
    np.testing.assert_allclose(density, expected, rtol=0, atol=1e-12 * expected.max())
    return energy


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("boxes", "degree", "upper", "lower", "beta", "values"),
    [
        (BOXES, None, (0.2, -0.7), (0, 0.7), 1.8, (67.794240853011, 60.822066563820)),
        (CUBES, 1, (0.2, 0, -0.7), (0, 0, 0.7), 3.2, (282.764209000895, 245.716539310863)),
    ],
    ids=["boxes", "cubes"],
)
def test_reference_values_of_moved_bodies(boxes, degree, upper, lower, beta, values):
    m = body(boxes, 1 / 8, degree=degree)
    translate(m, upper, lower)
    for smoothing, value in zip((0, 0.1), values, strict=True):
        assert cn.CiarletNecas(m.y, 0.25, beta, smoothing=smoothing).energy() == pytest.approx(value, rel=1e-12)
        assert all_pairs.energy(m.y, 0.25, beta, smoothing) == pytest.approx(value, rel=1e-12)


def test_reference_values_of_the_prescribed_pincers():
    def deformation(x):
        radius, angle = np.hypot(x[0], x[1]), 1.1 * np.arctan2(-x[1], -x[0])
        return -radius * np.array([np.cos(angle), np.sin(angle)])

    # Degree 2 has a node at each midpoint, so y is exact there.
    y = body(PINCERS, 1 / 16, degree=2).u
    y.interpolate(deformation)
    for smoothing, values in [(0, (0.5237281570, 0.2137731255)), (0.1, (0.4333651518, 0.1822672720))]:
        energies = [cn.CiarletNecas(y, eps, 0.5, smoothing=smoothing).energy() for eps in (0.5, 0.25)]
        np.testing.assert_allclose(energies, values, rtol=0, atol=1e-10)


def test_closed_form_limit():
    """An overlap of area A after a relative translation of length R gives eps^beta E -> 2 A pi R^3 / 3."""
    errors = []
    for h in (1 / 16, 1 / 32, 1 / 64):
        m = body(BOXES, h, degree=1)
        translate(m, (0, -0.75), (0, 0.75))
        energy = cn.CiarletNecas(m.y, 2 * h, 1.8, smoothing=0).energy()
        errors.append((2 * h) ** 1.8 * energy / (2 * np.pi * 1.5**3 / 3) - 1)
    assert errors[0] == pytest.approx(0.042, abs=5e-4)
    assert errors[1] == pytest.approx(-0.0002, abs=5e-5)
    assert abs(errors[2]) < 0.01


@pytest.fixture(
    scope="module",
    params=[
        (PINCERS, 1 / 4, None, None),
        (BOXES, 1 / 4, 2, CellType.triangle),
        (CUBES, 1 / 2, 2, CellType.tetrahedron),
    ],
    ids=["BFS", "triangles", "tetrahedra"],
)
def model(request):
    boxes, h, degree, cell_type = request.param
    return body(boxes, h, degree=degree, cell_type=cell_type)


@settings(max_examples=12, phases=[Phase.generate])
@given(seed=SEEDS, eps=st.floats(0.2, 1.5), beta=st.floats(0.5, 4), smoothing=st.sampled_from([0, 0.1, 2]))
def test_random_deformations_equal_all_pairs(model, seed, eps, beta, smoothing):
    overlap_at_random(model, np.random.default_rng(seed))
    assert assert_equals_all_pairs(cn.CiarletNecas(model.y, eps, beta, 0.3, smoothing)) > 0


# Hypothesis draws other examples on a rank that has imported other modules, so these are fixed.
@pytest.mark.parallel
@pytest.mark.parametrize(("seed", "eps", "smoothing"), [(1, 0.32, 0), (2, 0.8, 0.1), (3, 1.4, 2)])
def test_fixed_random_deformations_equal_all_pairs(model, seed, eps, smoothing):
    overlap_at_random(model, np.random.default_rng(seed))
    assert assert_equals_all_pairs(cn.CiarletNecas(model.y, eps, 2.2, 0.3, smoothing)) > 0


@pytest.mark.parallel
def test_one_penalty_follows_small_and_large_changes_of_y(model):
    rng = np.random.default_rng(0)
    overlap_at_random(model, rng)
    penalty = cn.CiarletNecas(model.y, 0.3, 1.8, smoothing=0)
    energies = [assert_equals_all_pairs(penalty)]
    # The repeated step stays within the margin of the kept pairs at first, and then adds up to leave it.
    for size, repeats in [(1e-9, 1), (0.006, 10), (0.5, 1), (1e-3, 1)]:
        step = waves(model.V, rng, size)
        for _ in range(repeats):
            model.u.x.array[:] += step
            energies.append(assert_equals_all_pairs(penalty))
    assert len(set(energies)) == len(energies)


@pytest.mark.parallel
def test_contact_is_found_when_one_rank_alone_moves():
    m = body(BOXES, 1 / 8, degree=1)
    penalty = cn.CiarletNecas(m.y, 0.25, 1.8, smoothing=0.1)
    assert penalty.energy() == 0
    m.u.x.array[:] = waves(m.V, np.random.default_rng(0), 1) * (m.mesh.comm.rank == 0)
    assert penalty.energy() > 0
    assert_equals_all_pairs(penalty)


@pytest.mark.parallel
def test_parameters_can_be_set_later(model):
    model.u.x.array[:] = waves(model.V, np.random.default_rng(0), 0.7)
    penalty = cn.CiarletNecas(model.y, 0.25, 1.8, smoothing=0.1)
    energies = [assert_equals_all_pairs(penalty)]
    for name, value in [("eps", 0.6), ("eps", 0.15), ("beta", 2.2), ("weight", 1e-3), ("weight", 0)]:
        setattr(penalty, name, value)
        assert getattr(penalty, name) == value
        energies.append(assert_equals_all_pairs(penalty))
    assert len(set(energies)) == len(energies)


def test_rigid_motion_changes_nothing(model):
    rng, dim, y = np.random.default_rng(1), model.mesh.geometry.dim, fem.Function(model.V)
    model.u.x.array[:] = waves(model.V, rng, 0.7)
    expected = cn.CiarletNecas(model.y, 0.4, 1.8, smoothing=0.1).energy()
    rotation, shift = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.normal(0, 10, (dim, 1))
    rotation[0] *= np.linalg.det(rotation)
    y.interpolate(lambda x: rotation @ x[:dim] + shift)
    penalty = cn.CiarletNecas(y, 0.4, 1.8, smoothing=0.1)
    assert penalty.energy() == 0
    y.x.array[:] += (model.u.x.array.reshape(-1, dim) @ rotation.T).ravel()
    assert expected > 0
    assert penalty.energy() == pytest.approx(expected, rel=1e-12)


def test_undeformed_body_has_no_penalty(model):
    model.u.x.array[:] = 0
    penalty = cn.CiarletNecas(model.y, 0.99, 1.8, smoothing=0)
    assert penalty.energy() == penalty.gradient().norm() == penalty.hessian().norm() == 0
    assert not all_pairs.at_midpoints(penalty.density()).any()
