"""A time series for ParaView."""

import html
import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dolfinx import fem

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.output.files import atomic_path, require_writable
from cn_dolfinx.output.grid import Patches, default_subdivisions, gather_patches, highest_degree, validate
from cn_dolfinx.spaces.deformation import Deformation

_STEP = re.compile(r"\d{6,}\.vtu")


def save_grid(patches: Patches, path: Path) -> None:
    """Write a ``.vtu`` file. Call it on one rank."""
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    # VTK puts the names into its XML as they are.
    fields = {html.escape(name): values for name, values in patches.fields.items()}
    # Python writes the file, as VTK does not raise when the disk is full.
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(replace(patches, fields=fields).grid())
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


def _checked_time(t: Any) -> float:
    try:
        time = float(t)
    except (TypeError, ValueError, NotImplementedError):
        raise TypeError(f"The time must be a number, not {type(t).__name__}. Call write(t, *fields).") from None
    if not math.isfinite(time):
        raise ValueError(f"The time must be finite, but t = {time}.")
    return time


def _check_names(y: Deformation, fields: Sequence[fem.Function]) -> None:
    owners = {"displacement": y.function if y.is_displacement else None}
    for field in fields:
        if not field.name.strip():
            raise ValueError("A field has an empty name. Set `field.name`.")
        if owners.setdefault(field.name, field) is not field:
            raise ValueError(
                f"Two fields have the name {field.name!r}. Give each its own with `field.name = ...`; "
                "'displacement' is taken by y - x, which is always written."
            )


class TimeSeries:
    """The deformed body and its fields over time, as a ``.pvd`` file for ParaView.

    The steps of ``name.pvd`` are ``.vtu`` files in the folder ``name_steps``. The series is complete after every
    write, and needs no closing.

    Collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        path: A ``.pvd`` file. Missing folders are created, and one that cannot be written raises here.
        append: Continue the series at ``path``, if there is one. Otherwise the first write replaces it.
    """

    def __init__(self, y: Any, path: str | os.PathLike[str], *, append: bool = False) -> None:
        self._y = Deformation(y)
        self._steps: dict[float, str] = {}
        with collective(self._y.comm):
            self._path = Path(path).absolute()
            if self._path.suffix != ".pvd":
                raise ValueError(f"A time series needs a path that ends in .pvd, not {path}.")
            self._folder = self._path.with_name(f"{self._path.stem}_steps")
            if self._y.comm.rank == 0:
                require_writable(self._path)
                if append and self._path.exists():
                    self._steps = _read_steps(self._path)
                require_writable(self._folder / "step.vtu")

    def write(self, t: float, *fields: fem.Function) -> None:
        """Add the present state at time ``t``, in place of any step with that time. Collective.

        Args:
            t: A time or a load.
            fields: Scalar, vector or tensor Functions in BFS, Lagrange or DG spaces, each with its own name.
                The field ``displacement``, y - x, is always written. A Lagrange field that is zero at all inner nodes,
                such as a contact pressure, is written as zero everywhere off the boundary.
        """
        y = self._y
        validate(y, fields)
        with collective(y.comm):
            time = _checked_time(t)
            _check_names(y, fields)
        degree = highest_degree(y, fields)
        subdivisions = 1 if degree == 1 else max(2, min(default_subdivisions(y, fields), 2 * degree))
        patches = gather_patches(y, fields, subdivisions=subdivisions, displacement=True)
        with collective(y.comm):
            if patches is not None:
                self._store(time, patches)

    def _store(self, time: float, patches: Patches) -> None:
        # A step never takes the name of an existing file, so the series changes only when the .pvd is replaced.
        existing = [file for file in self._folder.glob("*.vtu") if _STEP.fullmatch(file.name)]
        new = self._folder / f"{max((int(file.stem) for file in existing), default=-1) + 1:06d}.vtu"
        save_grid(patches, new)
        # A resumed run may reach a time by other sums, with other rounding.
        steps = {old: name for old, name in self._steps.items() if not math.isclose(old, time, rel_tol=1e-13)}
        steps[time] = f"{self._folder.name}/{new.name}"
        _write_steps(self._path, steps)
        self._steps, used = steps, set(steps.values())
        for file in existing:
            if f"{self._folder.name}/{file.name}" not in used:
                file.unlink(missing_ok=True)
