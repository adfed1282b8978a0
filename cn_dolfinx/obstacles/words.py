"""What the text formats of surfaces share.

VTK's readers of them round to single precision, skip what they do not expect, or crash on it. So they are read here.
"""

import re

from cn_dolfinx.meshes.text import without_mark

AGAIN = "Export the surface again."
NUMBER = r"[-+]?(?:(?:\d++\.?+\d*+|\.\d++)(?:e[-+]?\d++)?|nan|inf(?:inity)?)"
_QUOTED = 60  # characters of a line that an error shows


def plain_text(data: bytes) -> str:
    """In lower case, with Unix line ends, and without the marks and padding that some programs add."""
    text = without_mark(data).rstrip(b"\x1a\0").decode(errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lower()


def bad_line(number: int, line: str, expected: str) -> ValueError:
    """The error for a line, counted from 1, that is not what the format has there."""
    remedy = "Write numbers with a decimal point, and only spaces between them." if re.search(r"\d,", line) else AGAIN
    return ValueError(f"line {number}, {line.strip()[:_QUOTED]!r}, is not {expected}. {remedy}")


def cut_off(detail: str) -> ValueError:
    """The error for a file that ends too early."""
    return ValueError(f"it is cut off: {detail}. Copy or export it again.")
