"""Which reader a file gets."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cn_dolfinx.meshes.abaqus import read_abaqus
from cn_dolfinx.meshes.ansys import is_ansys, read_ansys
from cn_dolfinx.meshes.contents import Contents
from cn_dolfinx.meshes.exodus import read_exodus
from cn_dolfinx.meshes.med import read_med
from cn_dolfinx.meshes.medit import read_medit, read_medit_binary
from cn_dolfinx.meshes.msh import read_msh
from cn_dolfinx.meshes.nastran import read_nastran
from cn_dolfinx.meshes.vtk import read_vtk, read_vtu
from cn_dolfinx.meshes.xdmf import read_xdmf


def _read_gmsh_or_ansys(path: Path) -> Contents:
    data = path.read_bytes()
    return read_ansys(data) if is_ansys(data) else read_msh(data)


_READERS: dict[str, Callable[[Path], Contents]] = {
    **dict.fromkeys([".msh", ".msh2", ".msh4"], _read_gmsh_or_ansys),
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
def naming(path: Path) -> Iterator[None]:
    """Name the file in the errors of a block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read the mesh '{path}': {error}") from error.__cause__


def read_contents(path: Path) -> Contents:
    """The contents of a file, in the format that its suffix names."""
    if not path.exists():
        raise FileNotFoundError(f"The mesh file '{path.absolute()}' does not exist.")
    with naming(path):
        if path.is_dir():
            raise ValueError("it is a folder. Give the path of a mesh file.")
        if path.suffix.lower() not in _READERS:
            raise ValueError(f"the suffix {path.suffix!r} is not supported. Save the mesh as {', '.join(_READERS)}.")
        if path.stat().st_size == 0:
            raise ValueError("it is empty. Save it again.")
        contents = _READERS[path.suffix.lower()](path)
        try:
            "".join(contents.names).encode()
        except UnicodeEncodeError:
            raise ValueError("the names of its groups are not in UTF-8. Save it in that encoding.") from None
    return contents
