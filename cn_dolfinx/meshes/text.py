"""Text as editors save it, and clean copies of it for libraries."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cn_dolfinx.meshes.contents import Refusal

# Legacy code pages mostly occur in comments, so their bytes are carried along, and refused only in names.
_STRAY_BYTES = "surrogateescape"
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_END_OF_FILE = b"\x1a"  # which DOS tools append


def without_mark(data: bytes) -> bytes:
    """The data without a byte-order mark, and in UTF-8 if the mark was that of UTF-16."""
    return data.decode("utf-16").encode() if data.startswith(_UTF16_MARKS) else data.removeprefix(codecs.BOM_UTF8)


def lines(data: bytes) -> list[str]:
    """The lines of a text, whatever its line ends, without padding on the right."""
    return [line.decode(errors=_STRAY_BYTES).rstrip() for line in without_mark(data).rstrip(_END_OF_FILE).splitlines()]


def padded_name(field: np.ndarray) -> str:
    """The name in a field of fixed width."""
    return field.tobytes().partition(b"\0")[0].decode(errors=_STRAY_BYTES).strip()


@contextmanager
def as_path(data: bytes, suffix: str = "") -> Iterator[Path]:
    """A temporary file that holds the data."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "mesh" + suffix)).write_bytes(data)
        yield path


def plain_xml(data: bytes) -> bytes:
    """XML that starts at its first tag, and declares no encoding that a byte-order mark has overruled."""
    text = without_mark(data).lstrip().rstrip(_END_OF_FILE)
    return re.sub(rb"\A<\?xml.*?\?>", b"", text) if data.startswith((codecs.BOM_UTF8, *_UTF16_MARKS)) else text


def included(name: str, parents: tuple[Path, ...]) -> Path:
    """The file that the last of a chain of files includes, looked for beside that file and beside the first."""
    name = name.strip().strip("'\"").replace("\\", "/")
    for parent in (parents[-1], parents[0]):
        if (path := parent.parent / name).is_file():
            if any(map(path.samefile, parents)):
                raise Refusal(f"the file {name!r} includes itself. Remove that line.")
            return path
    raise Refusal(f"it includes the file {name!r}, which is missing. Keep that file beside it.")
