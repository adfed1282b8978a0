"""The bytes of a checkpoint, as docs/checkpoints.md describes them. Call these on one rank."""

import hashlib
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from cn_dolfinx.output.files import atomic_path

VERSION = 1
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


def write(path: Path, header: dict[str, Any], geometry: np.ndarray, dofs: np.ndarray) -> None:
    """Replace the file at once, or not at all."""
    text = json.dumps(header | {"geometry": geometry.shape, "dofs": dofs.shape}, default=_plain)
    arrays = [array.astype("<f8", copy=False).tobytes() for array in (geometry, dofs)]
    digest = hashlib.sha256()
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        for part in (b"%s%d\n%s\n" % (_NAME, VERSION, text.encode()), *arrays):
            digest.update(part)
            file.write(part)
        file.write(digest.digest())


def read(path: Path) -> dict[str, Any] | None:
    """The header, with the arrays in place of their shapes. None if there is no file."""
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
    parts = np.split(np.frombuffer(rest[:-_DIGEST], "<f8"), [math.prod(header["geometry"])])
    return header | {name: part.reshape(header[name]) for name, part in zip(_ARRAYS, parts, strict=True)}
