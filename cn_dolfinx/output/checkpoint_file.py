"""The bytes of a checkpoint, as docs/checkpoints.md describes them. Call these on one rank."""

import hashlib
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from cn_dolfinx.output.files import atomic_path

VERSION = 3  # a file that step_load has not written needs only version 2, and with one function version 1
REMEDY = "Delete it to start anew, or choose another path."
_NAME = b"cn_dolfinx checkpoint "
_DIGEST = hashlib.sha256().digest_size
_ARRAYS = ("geometry", "dofs")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.number | np.bool_) and not np.iscomplexobj(value):
        return value.tolist()
    raise TypeError(
        f"A checkpoint cannot hold a {type(value).__name__}. Save numbers, text, or lists and dictionaries of them."
    )


def write(path: Path, entries: list[dict[str, Any]], values: dict[str, Any]) -> None:
    """Replace the file at once, or not at all. Each entry has the element and the arrays of a function."""
    first, *more = (entry | {name: entry[name].shape for name in _ARRAYS} for entry in entries)
    text = json.dumps(first | {"values": values} | ({"more": more} if more else {}), default=_plain)
    arrays = [entry[name].astype("<f8", copy=False).tobytes() for entry in entries for name in _ARRAYS]
    digest, version = hashlib.sha256(), VERSION if "step_load" in values else 2 if more else 1
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        for part in (b"%s%d\n%s\n" % (_NAME, version, text.encode()), *arrays):
            digest.update(part)
            file.write(part)
        file.write(digest.digest())


def read(path: Path) -> tuple[list[dict[str, Any]], dict[str, Any]] | None:
    """The entries and the values of :func:`write`. None if there is no file."""
    if not path.exists():
        return None
    with open(path, "rb") as file:
        first = file.readline(64)
        if not first:
            raise ValueError(f"The checkpoint {path} is empty. {REMEDY}")
        if not (match := re.fullmatch(_NAME + rb"(\d+)\n", first)):
            raise ValueError(f"{path} is no checkpoint of cn_dolfinx, or its start is damaged. {REMEDY}")
        if int(match[1]) > VERSION:
            raise ValueError(
                f"The checkpoint {path} has format version {int(match[1])}, and this release reads up to {VERSION}. "
                "Upgrade cn_dolfinx, or choose another path."
            )
        text, rest = file.readline(), memoryview(file.read())
    digest = hashlib.sha256(first + text)
    digest.update(rest[:-_DIGEST])
    if digest.digest() != rest[-_DIGEST:]:
        raise ValueError(f"The checkpoint {path} is damaged or cut off: its checksum is wrong. {REMEDY}")
    header: dict[str, Any] = json.loads(text)
    entries, numbers = [header, *header.get("more", [])], np.frombuffer(rest[:-_DIGEST], "<f8")
    for entry in entries:
        for name in _ARRAYS:
            part, numbers = np.split(numbers, [math.prod(entry[name])])
            entry[name] = part.reshape(entry[name])
    return entries, header["values"]
