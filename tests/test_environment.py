"""An unusable DOLFINx is refused on import, and compiled code copes with the folders and settings that it finds."""

import os
import shutil
import tomllib

import numpy as np
import pytest
from launch import ROOT, run
from packaging.requirements import Requirement

from cn_dolfinx.core.environment import check_build, check_petsc
from cn_dolfinx.core.numba_internals import TESTED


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


def test_an_old_petsc_is_refused():
    check_petsc((3, 24, 0))
    with pytest.raises(ImportError, match=r"needs PETSc 3\.24 or newer, but found 3\.23\.7"):
        check_petsc((3, 23, 7))


def test_the_internals_of_numba_are_used_on_the_declared_releases_alone():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    (declared,) = [each.specifier for each in map(Requirement, project["dependencies"]) if each.name == "numba"]
    series = [(major, minor) for major in (0, 1) for minor in range(100) if f"{major}.{minor}.99" in declared]
    assert (series[0], series[-1]) == TESTED


def test_package_can_be_imported_before_mpi4py(tmp_path):
    result = run(["-c", "import cn_dolfinx, dolfinx; print(dolfinx.__version__)"], cwd=tmp_path)
    assert result.stdout.startswith("0.11.")


KERNEL = "from cn_dolfinx.core.native import {0}\n{1}\n@{0}\ndef value(x):\n    return {2}\n"
KERNELS = {
    "__init__": "",
    "factors": "FACTOR = 10\n",
    "offsets": "OFFSET = 0\n",
    "inner": "from cn_dolfinx.core.native import inline\n@inline\ndef base(x):\n    return x + 1\n",
    "helper": """
from cn_dolfinx.core.native import bare
from kernels.inner import base

@bare
def twice(x):
    return 2 * base(x)
""",
    "calls": KERNEL.format("compiled_bare", "from kernels.helper import twice", "twice(x)"),
    "scales": KERNEL.format("compiled", "from kernels.factors import FACTOR", "FACTOR * x"),
    "shifts": KERNEL.format("compiled", "from kernels import offsets", "x + offsets.OFFSET"),
}
USE_KERNELS = """
import os
from kernels import calls, scales, shifts

os.write(1, b"values %d %d %d;" % (calls.value(1), scales.value(1), shifts.value(1)))
"""
# Python's own cache misses an edit of the same length within one second.
NO_CACHES = {"NUMBA_CACHE_DIR": None, "XDG_CACHE_HOME": None, "PYTHONDONTWRITEBYTECODE": 1}


@pytest.fixture
def kernels(tmp_path):
    """A package whose kernels use helpers and constants of other files."""
    (folder := tmp_path / "kernels").mkdir()
    for name, text in KERNELS.items():
        (folder / f"{name}.py").write_text(text)
    return folder


@pytest.mark.long
@pytest.mark.parametrize("is_plain", [False, True])
def test_a_kernel_is_compiled_again_when_another_file_changes_and_says_so_once(kernels, is_plain):
    home = kernels.parent / "cache"
    env = NO_CACHES | {"CN_DOLFINX_PLAIN_NUMBA": int(is_plain), "XDG_CACHE_HOME": home}

    def use(ranks=1):
        output = run(["-c", USE_KERNELS], ranks=ranks, cwd=kernels.parent, env=env, timeout=120).stdout
        return output.count("Compiling"), output.rpartition("values ")[2].partition(";")[0]

    assert use(ranks=2) == (1, "4 10 1")
    assert use() == (0, "4 10 1")
    for name, old, new in [("inner", "+ 1", "+ 2"), ("factors", "10", "20"), ("offsets", "0", "7")]:
        (kernels / f"{name}.py").write_text(KERNELS[name].replace(old, new))
    assert use() == (1, "6 20 8")
    assert (any(home.rglob("*.nbi")), any(kernels.rglob("*.nbi"))) == (is_plain, not is_plain)


@pytest.mark.long
def test_plain_numba_gets_only_documented_options(kernels):
    script = f"{USE_KERNELS}from kernels.helper import twice; print(twice(2), *sorted(twice.targetoptions))"
    env = {"CN_DOLFINX_PLAIN_NUMBA": 1, "NUMBA_CACHE_DIR": kernels.parent / "cache"}
    value, *options = run(["-c", script], cwd=kernels.parent, env=env).stdout.rpartition(";")[2].split()
    assert value == "6"
    assert set(options) <= {"boundscheck", "error_model", "fastmath", "nopython"}


USE_A_FORM = """
import cn_dolfinx, numba, ufl
from mpi4py import MPI
from dolfinx import fem, mesh
from cn_dolfinx.core.forms import compile_form

square = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
assert abs(fem.assemble_scalar(compile_form(1 * ufl.dx(square), square.comm)) - 1) < 1e-14
assert not numba.config.CACHE_DIR
print(cn_dolfinx.__file__)
"""


@pytest.mark.parametrize(("is_spare_open_to_all", "is_plain"), [(False, False), (True, False), (False, True)])
@pytest.mark.long
def test_neither_the_package_nor_the_home_folder_is_writable(tmp_path, kernels, is_spare_open_to_all, is_plain):
    package, home, temporary = tmp_path / "cn_dolfinx", tmp_path / "home", tmp_path / "tmp"
    shutil.copytree(ROOT / "cn_dolfinx", package, ignore=shutil.ignore_patterns("__pycache__"))
    home.mkdir()
    temporary.mkdir()
    # A file in the place of a folder stops root too, which permissions do not.
    for path in [home / ".cache", *(init.with_name("__pycache__") for init in tmp_path.rglob("__init__.py"))]:
        path.touch()
    spare = temporary / f"cn_dolfinx-cache-{os.getuid()}"
    if is_spare_open_to_all:
        spare.mkdir()
        spare.chmod(0o777)
    env = NO_CACHES | {"HOME": home, "TMPDIR": temporary, "CN_DOLFINX_PLAIN_NUMBA": int(is_plain)}
    output = run(["-c", USE_KERNELS + USE_A_FORM], cwd=tmp_path, env=env, timeout=120).stdout
    assert "values 4 10 1;" in output
    assert str(package) in output
    for pattern in ("*.nbi", "*.so"):
        assert any(temporary.rglob(pattern))
        assert any(spare.rglob(pattern)) != is_spare_open_to_all


CONTACT = """
from models import BOXES, body, cn, overlap_boxes

m = body(BOXES, 1 / 2)
penalty = cn.CiarletNecas(m.y, 0.5)
overlap_boxes(m, 0.7)
print(penalty.energy(), cn.check_injectivity(m.y).overlap)
"""


@pytest.mark.long
def test_the_kernels_give_the_same_as_plain_python():
    plain, compiled = (
        run(["-c", CONTACT], cwd=ROOT / "tests", env={"NUMBA_DISABLE_JIT": flag}).stdout.split()[-2:] for flag in (1, 0)
    )
    assert float(plain[0]) == pytest.approx(float(compiled[0]), rel=1e-12)
    assert float(plain[0]) > 0
    assert float(plain[1]) == pytest.approx(1.8 * 0.4)
