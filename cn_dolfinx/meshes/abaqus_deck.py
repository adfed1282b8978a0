"""The syntax of Abaqus input files: keywords, their options, their lines of data, and parameters."""

import ast
import math
import operator
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cn_dolfinx.meshes.contents import Refusal
from cn_dolfinx.meshes.text import included, lines

# The keywords that we read, and those of their options that we honour or that have no effect on the mesh.
_OPTIONS = {"NODE": "INPUT NSET SYSTEM", "ELEMENT": "ELSET INPUT TYPE", "SURFACE": "INTERNAL NAME TRIM TYPE"}
_OPTIONS |= dict.fromkeys(["NSET", "ELSET"], "ELSET GENERATE INSTANCE INTERNAL NSET UNSORTED")
_OPTIONS |= {"PART": "NAME", "INSTANCE": "NAME PART", "INCLUDE": "INPUT"}
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")
JOINTS = ("TIE", "EQUATION", "MPC", "COUPLING", "RIGIDBODY", "EMBEDDEDELEMENT")
_KEYWORDS = [*_OPTIONS, *GENERATORS, *JOINTS, "ENDPART", "ENDINSTANCE", "PARAMETER", "STEP"]
_MORE_OPTIONS = re.compile(r"(?i)[^*]*=|(GEN(ERATE)?|INTERNAL|UNSORTED)\b")
_GMSH_MARK = re.compile(r"(?i)\*+\s*E L E M E N T S\s*\*+")
_OPERATIONS: dict[type, Any] = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_OPERATIONS |= {ast.Div: operator.truediv, ast.Pow: math.pow, ast.USub: operator.neg, ast.UAdd: operator.pos}
_FUNCTIONS = {"abs": abs, "int": int, "float": float, "min": min, "max": max, **vars(math)}


@dataclass
class Card:
    """A keyword and the names of its options, in full and in upper case, and the fields of each line of data."""

    keyword: str
    options: dict[str, str]
    is_from_gmsh: bool = False
    rows: list[list[str]] = field(default_factory=list)


def _in_full(word: str, known: list[str]) -> str:
    """Abaqus ignores blanks and case, and takes any beginning of a word that no other shares."""
    word = "".join(word.upper().split())
    matches = [name for name in known if name.startswith(word)]
    return matches[0] if len(matches) == 1 else word


def _card(line: str, is_from_gmsh: bool) -> Card:
    keyword, *options = line[1:].split(",")
    keyword, pairs = _in_full(keyword, _KEYWORDS), [option.partition("=") for option in options if option.strip()]
    known = _OPTIONS.get(keyword, "").split()
    return Card(keyword, {_in_full(key, known): value.strip().strip('"') for key, _, value in pairs}, is_from_gmsh)


def _statements(parents: tuple[Path, ...]) -> Iterator[Card | str]:
    """Keywords and lines of data, with those of other files in their place."""
    rows = [line.strip() for line in lines(parents[-1].read_bytes())]
    is_from_gmsh = any(map(_GMSH_MARK.fullmatch, rows))
    rows = [line for line in reversed(rows) if line and not line.startswith("**")]
    while rows:
        if (line := rows.pop())[0] != "*":
            yield line
            continue
        # A keyword's line goes on after a comma. Some programs leave one there for nothing.
        while line[-1] == "," and rows and _MORE_OPTIONS.match(rows[-1]):
            line += rows.pop()
        if (card := _card(line, is_from_gmsh)).keyword != "INCLUDE":
            yield card
        if card.keyword in (*_OPTIONS, "PARAMETER") and "INPUT" in card.options:
            yield from _statements((*parents, included(card.options["INPUT"], parents)))


def _value(node: ast.expr, parameters: dict[str, Any]) -> Any:
    """The value of arithmetic in Python's syntax. Nothing else is run."""
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return parameters[name]
        case ast.UnaryOp(sign, operand):
            return _OPERATIONS[type(sign)](_value(operand, parameters))
        case ast.Call(ast.Name(name), arguments, []):
            return _FUNCTIONS[name](*(_value(argument, parameters) for argument in arguments))
        case ast.BinOp(left, sign, right):
            a, b = _value(left, parameters), _value(right, parameters)
            # Versions of Abaqus differ on whether the quotient of two integers is rounded.
            if not (isinstance(sign, ast.Div) and isinstance(a, int) and isinstance(b, int) and a % b):
                return _OPERATIONS[type(sign)](a, b)
    raise ValueError(ast.unparse(node))


def _filled(text: str, parameters: dict[str, Any]) -> str:
    for name in re.findall(r"<(\w+)>", text):
        if name not in parameters:
            raise Refusal(f"the parameter <{name}> is not defined by plain arithmetic on reals. Give it a number.")
        text = text.replace(f"<{name}>", str(parameters[name]).removesuffix(".0"))
    return text


def read_cards(path: Path, notes: list[str]) -> list[Card]:
    """The cards that may concern the mesh, with the values of parameters filled in."""
    cards, parameters = [Card("HEADING", {})], dict[str, Any](pi=math.pi)
    try:
        for statement in _statements((path,)):
            if isinstance(statement, Card):
                cards.append(statement)
            elif cards[-1].keyword == "PARAMETER":
                name, _, formula = map(str.strip, statement.partition("="))
                # Most parameters serve materials and loads, so one without a value is an error only where it is used.
                known, parameters = parameters, {key: value for key, value in parameters.items() if key != name}
                with suppress(ArithmeticError, KeyError, SyntaxError, TypeError, ValueError):
                    parameters[name] = _value(ast.parse(formula, mode="eval").body, known)
            elif cards[-1].keyword in (*_OPTIONS, *GENERATORS):
                cards[-1].rows.append([word.strip().strip('"') for word in statement.rstrip(", \t").split(",")])
    except ValueError as error:
        if not any(card.keyword == "STEP" for card in cards):
            raise
        notes.append(f"its steps are not searched for sets to their end, since {error}")
    for card in (card for card in cards if card.keyword in _OPTIONS):
        card.options = {key: _filled(value, parameters) for key, value in card.options.items()}
        card.rows = [[_filled(word, parameters) if "<" in word else word for word in row] for row in card.rows]
        for option in sorted(card.options.keys() - _OPTIONS[card.keyword].split()):
            notes.append(f"the option {option} of *{card.keyword} is not known, and has no effect.")
    return cards
