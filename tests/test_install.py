"""Installed outside the checkout, from a wheel or a git URL, the package runs the README's example."""

import os
import re
import shutil
import subprocess

import matplotlib.image
import pytest
from launch import ROOT, run
from pages import README, python_blocks

PIP_INSTALL = ["-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]


def copy_source(folder):
    """Copy what a build may see, so that it leaves nothing in the checkout."""
    for name in ("cn_dolfinx", "demos", "tests"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in (".gitignore", "LICENSE", "README.md", "pyproject.toml"):
        shutil.copy(ROOT / name, folder)


def build_wheel(source, folder):
    # By default, build makes the wheel from the source distribution, which tests that too.
    run(["-m", "build", "--no-isolation", "--outdir", folder, source], cwd=folder.parent)
    (wheel,) = folder.glob("*.whl")
    return wheel


def git_url(source):
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    # In a git hook, the GIT_ variables would point these commands at the checkout.
    env = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    for command in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "--message", "Source"]):
        subprocess.run(["git", *settings, *command], cwd=source, env=env, check=True)
    (documented,) = re.findall(r"pip install '(.*git\+file.*)'", (ROOT / "docs" / "installation.md").read_text("utf-8"))
    return documented.replace("/path/to/clone", source.as_posix())


def modules(folder):
    files = [*folder.rglob("*.py"), *folder.glob("py.typed")]
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.mark.long
def test_readme_example_runs_from_wheel_and_from_git_url(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    copy_source(source)
    expected = modules(source / "cn_dolfinx")
    script = tmp_path / "example.py"
    script.write_text(f"{python_blocks(README)[0]}\nprint(cn.__file__)\n", encoding="utf-8")

    for way, requirement in {"git": git_url(source), "wheel": build_wheel(source, tmp_path / "dist")}.items():
        run([*PIP_INSTALL, "--target", site, requirement], cwd=tmp_path)
        assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"cn_dolfinx"}
        assert modules(site / "cn_dolfinx") == expected

        # The same files at the same place with the same dates: Numba compiles them once for both ways.
        for path in site.rglob("*.py"):
            os.utime(path, (1e9, 1e9))
        folder = tmp_path / way
        folder.mkdir()
        result = run([script], cwd=folder, env={"PYTHONPATH": site, "NUMBA_CACHE_DIR": tmp_path / "numba"})
        assert result.stdout.splitlines()[-1] == str(site / "cn_dolfinx" / "__init__.py")
        (picture,) = folder.glob("*.png")
        assert matplotlib.image.imread(picture)[..., :3].std() > 0.05
        shutil.rmtree(site)
