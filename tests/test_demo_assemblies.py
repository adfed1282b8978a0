"""The demos of rigid bodies and periodic cells, on coarse meshes, against closed forms and balances."""

import numpy as np
import pytest
from PIL import Image
from test_demos import columns, demo_here, red_share  # noqa: F401

pytestmark = pytest.mark.long

# ruff: noqa: F811


def test_plastic_ring(demo_here, tmp_path):
    demo_here("plastic_ring --h 0.5 --force 1.1 --steps 5 --output .")
    table = columns(tmp_path, "plastic_ring.csv")
    forces, closures = np.array(table["force"]), np.array(table["closure"])
    assert table["reaction"] == pytest.approx(forces, rel=1e-5)
    assert table["verdict"] == ["injective"] * 7
    # A thin elastic ring closes by (pi / 4 - 2 / pi) P R^3 / D. Shear and stretching add a little.
    force, stiffness = 0.4 * 2 / np.sqrt(3) * 250 / 10, 200e3 / (1 - 0.3**2) / 12
    assert 20 * closures[0] == pytest.approx((np.pi / 4 - 2 / np.pi) * force * 10**3 / stiffness, rel=0.05)
    # DeRuntz and Hodge's ring does not harden, and so is weaker.
    excess = forces[3:] * np.sqrt(1 - closures[3:] ** 2) - 1
    assert closures[-1] > 0.2
    assert 0 < excess.min() <= excess.max() < 0.08
    assert red_share(tmp_path / "plastic_ring.png") > 0


def test_periodic_foam(demo_here, tmp_path):
    """In the first window holes close across the border, and in the second within the cell."""
    tables = []
    for window in (0, 0.5):
        demo_here(f"periodic_foam --h 0.1 --compression 0.3 --steps 6 --window {window} --output .")
        tables.append(table := columns(tmp_path, "periodic_foam.csv"))
        stresses = np.array(table["stress"])
        assert table["verdict"] == ["injective"] * 6
        assert table["lateral"] == pytest.approx(np.zeros(6), abs=1e-6 * stresses.max())
        # On the plateau, the work of the mean stress on the cell's area of 4 is stored.
        assert 4 * np.trapezoid(stresses[1:5], dx=0.05) == pytest.approx(np.ptp(table["energy"][1:5]), rel=0.01)
        assert table["min_gap"][-1] < 0.01 * table["min_gap"][0]
        assert stresses[-1] > 1.3 * stresses[-2]
    assert tables[0]["stress"] == pytest.approx(tables[1]["stress"], rel=0.01)
    with Image.open(tmp_path / "periodic_foam.gif") as animation:
        assert animation.n_frames == 6
