"""The syntax of Abaqus input files: keywords, their options, and their lines of data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from cn_dolfinx.meshes.text import included, lines


@dataclass
class Card:
    """A keyword and the names of its options, in upper case without spaces, and the fields of each line of data."""

    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)


def _card(line: str) -> Card:
    keyword, *options = line[1:].split(",")
    pairs = (option.partition("=") for option in options)
    return Card("".join(keyword.upper().split()), {key.strip().upper(): _word(value) for key, _, value in pairs})


def _word(text: str) -> str:
    return text.strip().strip('"')


def _statements(parents: tuple[Path, ...]) -> Iterator[Card | list[str]]:
    """Keywords and rows of data, with those of other files in their place."""
    rows = (line for line in map(str.strip, lines(parents[-1].read_bytes())) if line and not line.startswith("**"))
    start = ""
    for line in rows:
        # A keyword's line goes on after a comma. Some programs leave one there for nothing.
        if start and (line[0] == "*" or not ("=" in line or line.upper().startswith("GENERATE"))):
            yield from _opened(_card(start), parents)
            start = ""
        line, start = start + line, ""
        if line[0] != "*":
            yield [_word(word) for word in line.rstrip(", \t").split(",")]
        elif line[-1] == ",":
            start = line
        else:
            yield from _opened(_card(line), parents)


def _opened(card: Card, parents: tuple[Path, ...]) -> Iterator[Card | list[str]]:
    if card.keyword != "INCLUDE":
        yield card
    if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
        yield from _statements((*parents, included(card.options["INPUT"], parents)))


def read_cards(path: Path) -> list[Card]:
    """The cards that define the model, which are those before the first step."""
    cards = [Card("HEADING", {})]
    for statement in _statements((path,)):
        if not isinstance(statement, Card):
            cards[-1].rows.append(statement)
        elif statement.keyword == "STEP":
            break
        else:
            cards.append(statement)
    return cards
