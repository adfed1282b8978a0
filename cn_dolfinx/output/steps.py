"""ParaView's files: one grid, and a collection of grids over time. Call these on one rank."""

import html
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from cn_dolfinx.output.files import atomic_path, require_writable

if TYPE_CHECKING:
    import pyvista

_STEP = re.compile(r"\d{6,}\.vtu")


def save_grid(grid: "pyvista.UnstructuredGrid", path: Path) -> None:
    """Write a ``.vtu`` file."""
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    # VTK puts the names into its XML as they are.
    for array in map(grid.GetPointData().GetArray, range(len(grid.point_data))):
        array.SetName(html.escape(array.GetName()))
    # Python writes the file, as VTK does not raise when the disk is full.
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetCompressionLevel(1)
    writer.WriteToOutputStringOn()
    writer.Write()
    with atomic_path(path) as temporary:
        temporary.write_text(writer.GetOutputString(), encoding="utf-8")


def _read_steps(path: Path) -> dict[float, str]:
    remedy = "Choose another path, or start a new series without append=True."
    try:
        root = ElementTree.parse(path).getroot()
        entries = [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in root.iter("DataSet")]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise ValueError(f"Cannot continue {path}: it is damaged, or no time series ({error}). {remedy}") from error
    if root.get("type") != "Collection" or len(dict(entries)) < len(entries):
        raise ValueError(f"Cannot continue {path}: it is no series with one file a step. {remedy}")
    for _, name in entries:
        if not (path.parent / name).is_file():
            raise FileNotFoundError(f"Cannot continue {path}: its step {name} is missing. {remedy}")
    return dict(entries)


def _write_steps(path: Path, steps: dict[float, str]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, name in sorted(steps.items()):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=name)
    ElementTree.indent(root)
    with atomic_path(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


class Steps:
    """A ``.pvd`` file, and the folder of its steps. Unless ``append``, the first step replaces an old series."""

    def __init__(self, path: Path, append: bool) -> None:
        self._path, self._folder = path, path.with_name(f"{path.stem}_steps")
        require_writable(path)
        self._steps = _read_steps(path) if append and path.exists() else {}
        require_writable(self._folder / "step.vtu")

    def store(self, time: float, grid: "pyvista.UnstructuredGrid") -> None:
        """Add a step, in place of any with that time."""
        # A step never takes the name of an existing file, so the series changes only when the .pvd is replaced.
        existing = [file for file in self._folder.glob("*.vtu") if _STEP.fullmatch(file.name)]
        new = self._folder / f"{max((int(file.stem) for file in existing), default=-1) + 1:06d}.vtu"
        save_grid(grid, new)
        # A resumed run may reach a time by other sums, with other rounding.
        steps = {old: name for old, name in self._steps.items() if not math.isclose(old, time, rel_tol=1e-13)}
        steps[time] = f"{self._folder.name}/{new.name}"
        _write_steps(self._path, steps)
        self._steps, used = steps, set(steps.values())
        for file in existing:
            if f"{self._folder.name}/{file.name}" not in used:
                file.unlink(missing_ok=True)
