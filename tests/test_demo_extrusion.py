"""The demo of an O-ring under a fluid's pressure, on a coarse mesh."""

import numpy as np
import pytest
from test_demos import columns, demo_here, red_share  # noqa: F401

# ruff: noqa: F811


@pytest.mark.long
def test_the_o_ring_holds_and_extrudes(demo_here, tmp_path):
    demo_here("o_ring_extrusion --h 0.3 --pressure 8 --steps 2 --output .")
    table = columns(tmp_path, "o_ring_extrusion.csv")
    assert table["verdict"] == ["injective"] * 3
    assert table["leaks"] == [0] * 3
    # Confined rubber passes the fluid's pressure on, so that the contact pressure stays ahead of it.
    assert table["peak"][1] == pytest.approx(table["peak"][0] + 4, rel=0.1)
    assert (np.array(table["peak"]) > table["pressure"]).all()
    # These are from a mesh with h = 0.14.
    assert table["peak"][:2] == pytest.approx([2.333, 6.09], rel=0.03)
    assert table["extrusion"] == pytest.approx([0, 0.192, 0.494], rel=0.07, abs=0.002)
    assert red_share(tmp_path / "o_ring_extrusion.png") > 0
