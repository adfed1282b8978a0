"""The choices that a seed stands for."""

from dataclasses import dataclass, replace

import numpy as np

KINDS = "plain", "knife edges", "thin tool", "curved fit", "held by friction", "reversed"
ASSEMBLIES = "tied", "rolling", "periodic", "loaded tool", "wet"
ASSEMBLED = 0.2  # the share of the plain problems that become one of those
COMPARED = 0.1  # the share of the problems that are solved again in other load steps and units


@dataclass(frozen=True)
class Draw:
    """All that is chosen for a problem, beside the figure's own measures."""

    dim: int
    seed: int
    family: str
    boxes: bool
    degree: int
    order: int
    fineness: float
    grading: float
    length: float
    modulus: float
    lam: float
    ratio: float
    tool: str
    friction: float
    steps: int
    ranks: int
    kind: str
    is_compared: bool


def draw(dim: int, seed: int, kind: str | None = None) -> Draw:
    """With a kind given, the problem is of that kind, and is not compared."""
    random, later = (np.random.default_rng([dim, seed, stream]) for stream in (0, 3))

    def pick(*choices, p=None):
        return random.choice(choices, p=p).item()

    drawn, is_compared = later.choice(KINDS, p=[0.75] + 5 * [0.05]).item(), later.random() < COMPARED
    last = np.random.default_rng([dim, seed, 4])
    if drawn == "plain" and last.random() < ASSEMBLED:
        drawn = last.choice(ASSEMBLIES).item()
    degree = pick(1, 2, 3, p=[0.3, 0.55, 0.15]) if dim == 2 else pick(1, 2)
    chosen = Draw(
        dim=dim,
        seed=seed,
        family=pick("foam", "comb", "notch", "crack", "stack", "spiral"),
        boxes=pick(False, True),
        degree=degree,
        order=min(degree, 2),
        fineness=random.uniform(0.8, 1.5) * (1.4 if degree == 1 and dim == 2 else 1),
        grading=pick(1.0, random.uniform(1, 4 if dim == 2 else 1.5)),
        length=10 ** random.uniform(-4, 3),
        modulus=10 ** random.uniform(-3, 11),
        lam=10 ** random.uniform(-0.3, 1),
        ratio=pick(1.0, 10 ** random.uniform(0, 3)),
        tool=pick("none", "plane", "ball", "wedge", p=[0.55, 0.15, 0.15, 0.15]),
        friction=pick(0.0, random.uniform(0.05, 0.6)),
        steps=pick(1, 2, 4 if dim == 2 else 1),
        ranks=pick(1, 2, 3, p=[0.85, 0.1, 0.05]),
        kind=kind or drawn,
        is_compared=is_compared and kind is None,
    )
    rough = chosen.friction or later.uniform(0.2, 0.6)
    block = last.choice(["foam", "notch"]).item()
    changes = {
        "knife edges": {"family": "knives", "tool": "none", "boxes": chosen.boxes and dim == 2},
        "thin tool": {"tool": "sheet"},
        "curved fit": {"family": "fit", "tool": "none", "degree": max(degree, 2), "order": 2},
        "held by friction": {"family": "loose", "tool": "plane", "friction": rough},
        "reversed": {"friction": rough},
        "tied": {"family": block},
        "rolling": {"family": block, "tool": "none"},
        "periodic": {"family": "foam"},
        "loaded tool": {"family": block, "tool": last.choice(["plane", "ball"]).item()},
        "wet": {"family": block},
    }
    return replace(chosen, **changes.get(chosen.kind, {}))
