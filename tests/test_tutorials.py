"""Scripts in the style of the DOLFINx tutorials overlap as they stand, and do not after two changed lines."""

import re
import warnings
from contextlib import nullcontext

import pytest
import ufl
from launch import ROOT

import cn_dolfinx as cn


def with_contact(script):
    changed, count = re.subn(
        r"problem = NonlinearProblem\((.*)\)\n",
        r"contact = cn.SurfaceContact(ufl.SpatialCoordinate(domain) + u)\n"
        r"problem = cn.NonlinearProblem(\1, penalty=contact)\n",
        script,
    )
    assert count == 1
    return f"import cn_dolfinx as cn\n{changed}"


def report_of(script):
    names = {}
    exec(script, names)
    return cn.check_injectivity(ufl.SpatialCoordinate(names["domain"]) + names["u"])


@pytest.mark.parametrize("name", ["hyperelasticity", "incompressible", "plasticity"])
@pytest.mark.long_after(1)
def test_two_lines_add_contact(name):
    script = (ROOT / "tests" / "tutorials" / f"{name}.py").read_text(encoding="utf-8")
    assert "cn_dolfinx" not in script
    assert len(report_of(script).witness) == 2
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        # The tips of the flat hole are a few straight edges, which bear ten times the force of cells of order 2.
        with pytest.warns(UserWarning, match="straight cells") if name == "incompressible" else nullcontext():
            assert report_of(with_contact(script))
