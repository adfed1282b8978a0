"""Which reader a file gets."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path

from cn_dolfinx.meshes.abaqus import read_abaqus
from cn_dolfinx.meshes.ansys import is_ansys, read_ansys
from cn_dolfinx.meshes.cleaning import Arrays, clean
from cn_dolfinx.meshes.contents import Contents, Refusal
from cn_dolfinx.meshes.exodus import read_exodus
from cn_dolfinx.meshes.med import read_med
from cn_dolfinx.meshes.medit import read_medit, read_medit_binary
from cn_dolfinx.meshes.msh import read_msh
from cn_dolfinx.meshes.nastran import read_nastran
from cn_dolfinx.meshes.tag_file import add_tags
from cn_dolfinx.meshes.vtk import read_vtk, read_vtu
from cn_dolfinx.meshes.xdmf import read_xdmf

_READERS: dict[str, Callable[[Path], Contents]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], lambda path: (read_ansys if is_ansys(path) else read_msh)(path)),
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    ".inp": read_abaqus,
    ".vtu": read_vtu,
    ".vtk": read_vtk,
    ".mesh": read_medit,
    ".meshb": read_medit_binary,
    ".med": read_med,
    **dict.fromkeys([".e", ".exo", ".ex2", ".g"], read_exodus),
    **dict.fromkeys([".bdf", ".nas", ".fem"], read_nastran),
}


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Name the file in the errors of a block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read the mesh '{path}': {error}") from error.__cause__


def _read(path: Path) -> Contents:
    if not path.exists():
        raise FileNotFoundError(f"The mesh file '{path.absolute()}' does not exist.")
    if path.is_dir():
        raise ValueError("it is a folder. Give the path of a mesh file.")
    if path.suffix.lower() not in _READERS:
        raise ValueError(f"the suffix {path.suffix!r} is not supported. Save the mesh as {', '.join(_READERS)}.")
    if path.stat().st_size == 0:
        raise ValueError("it is empty. Save it again.")
    try:
        with redirect_stderr(io.StringIO()):  # where meshio prints
            contents = _READERS[path.suffix.lower()](path)
        "".join(contents.names).encode()
    except (ImportError, MemoryError, PermissionError, Refusal):
        raise
    except UnicodeError as error:
        raise ValueError("its names or its text are not in UTF-8. Save it in that encoding.") from error
    except Exception as error:
        raise ValueError(f"it is damaged or cut off ({type(error).__name__}: {error}). Save it again.") from error
    return contents


def load(path: Path, tags: Path | None) -> tuple[Arrays, Contents]:
    """The mesh in a file of the format that its suffix names, with the tags of a second file."""
    with _naming(path):
        contents = _read(path)
    if tags is not None:
        with _naming(tags):
            add_tags(contents, _read(tags))
    with _naming(path):
        return clean(contents), contents
