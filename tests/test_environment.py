"""An unusable DOLFINx is refused on import, with the cause and the remedy."""

import numpy as np
import pytest
from launch import ROOT, run

from cn_dolfinx.core.environment import check_build


def check(version, scalar_type):
    scalar = np.dtype(scalar_type)
    check_build(version, scalar.kind, scalar.itemsize)


@pytest.mark.parametrize("ranks", [1, 2])
def test_missing_dolfinx(ranks):
    # -S leaves out site-packages, so this interpreter has no DOLFINx.
    arguments = ["-S", "-c", "import cn_dolfinx"]
    result = run(arguments, ranks=ranks, cwd=ROOT, env={"PYTHONPATH": None}, timeout=60, check=False)
    assert result.returncode != 0
    assert "cn_dolfinx cannot import DOLFINx" in result.stderr
    assert "pip install '.[binary]'" in result.stderr
    assert "conda install" in result.stderr


@pytest.mark.parametrize(
    ("version", "scalar_type", "cause"),
    [
        ("0.10.0", np.float64, "needs DOLFINx 0.11, but found 0.10.0"),
        ("0.12.0.dev0", np.float64, "needs DOLFINx 0.11, but found 0.12.0.dev0"),
        ("0.110.0", np.float64, "needs DOLFINx 0.11, but found 0.110.0"),
        ("0.11.0", np.complex128, "complex-valued"),
        ("0.11.0", np.complex64, "complex-valued"),
        ("0.11.0", np.float32, "double precision"),
    ],
)
def test_unsupported_build(version, scalar_type, cause):
    with pytest.raises(ImportError, match=f"{cause}.*Install the real-valued DOLFINx 0.11"):
        check(version, scalar_type)


def test_package_can_be_imported_before_mpi4py(tmp_path):
    result = run(["-c", "import cn_dolfinx, dolfinx; print(dolfinx.__version__)"], cwd=tmp_path)
    assert result.stdout.startswith("0.11.")
