"""Which reader a surface file gets."""

from pathlib import Path

import numpy as np

from cn_dolfinx.meshes.text import without_mark
from cn_dolfinx.obstacles.obj import is_obj, read_obj
from cn_dolfinx.obstacles.ply import is_ply, read_ply
from cn_dolfinx.obstacles.stl import is_stl, read_stl

_FORMATS = {".ply": (is_ply, read_ply), ".stl": (is_stl, read_stl), ".obj": (is_obj, read_obj)}
_GIT_POINTER = b"version https://git-lfs"


def read_polygons(path: Path) -> tuple[np.ndarray, list[np.ndarray]]:
    """The points of a file, and its polygons and segments in blocks of equally many corners."""
    if not path.exists():
        raise FileNotFoundError(f"The surface file '{path.absolute()}' does not exist.")
    if path.is_dir():
        raise ValueError("it is a folder. Give the path of an STL, OBJ or PLY file.")
    if (suffix := path.suffix.lower()) not in _FORMATS:
        raise ValueError(f"the suffix {path.suffix!r} is not supported. Save the surface as .stl, .obj or .ply.")
    if not without_mark(data := path.read_bytes()).strip():
        raise ValueError("it is empty. Save it again.")
    if data.startswith(_GIT_POINTER):
        raise ValueError("it is only a pointer to a file in Git LFS. Fetch that with `git lfs pull`.")
    matches, read = _FORMATS[suffix]
    if not matches(data):
        for other, (matches, _) in _FORMATS.items():
            if matches(data):
                raise ValueError(
                    f"its suffix is {path.suffix}, but it holds {other[1:].upper()}. Rename it to {other}."
                )
    return read(data)
