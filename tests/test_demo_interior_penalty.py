"""The interior-penalty demos, against the values of a separate BFS implementation and a manufactured solution."""

import numpy as np
import pytest
from launch import ROOT, run
from PIL import Image

pytestmark = pytest.mark.long


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)


def test_the_strip_and_model_one_agree_with_bfs(tmp_path):
    flags = ["--cells", "triangle", "--h", "1/8", "1/16", "--m2", "0.7", "--output", tmp_path]
    run([ROOT / "demos" / "interior_penalty.py", *flags])
    strip, boxes = table(tmp_path / "strip.csv"), table(tmp_path / "two_boxes.csv")
    for name, reference in [("energy", 0.12903093), ("tip", -0.40094855)]:
        assert strip[f"BFS_{name}"][1] == pytest.approx(reference, rel=1e-6)
        coarse, fine = abs(strip[f"triangle_{name}"] / reference - 1)
        assert fine < min(0.005, coarse / 3)
    assert boxes["BFS_energy"] == pytest.approx([7.14350031], rel=1e-6)
    assert boxes["triangle_energy"] == pytest.approx([7.14350031], rel=0.005)
    with Image.open(tmp_path / "comparison.png") as image:
        assert np.asarray(image.convert("L")).std() > 10


def test_degree_two_has_order_one_in_the_second_gradient(tmp_path):
    run([ROOT / "demos" / "interior_penalty_orders.py", "--h", "1/16", "1/32", "--output", tmp_path])
    rows = table(tmp_path / "orders_triangle_2.csv")
    assert rows["s"].tolist() == [2, 2, 4, 4]
    assert np.log2(rows["error"][::2] / rows["error"][1::2]) == pytest.approx([1, 1], abs=0.1)
