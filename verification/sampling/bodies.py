"""Random plane figures of about unit size, built in Gmsh. Each is to be pressed from above."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from shapes import occ

_NEAR = 1e-7


def _level(height):
    return lambda p: abs(p[1] - height) < _NEAR


@dataclass
class Figure:
    """Markers take coordinates ``(3, n)``.

    Attributes:
        parts: For each separate body, its surfaces in Gmsh.
        size: Of the cells, away from the point ``focus`` towards which they are graded.
        travel: How far the top goes down; that closes the gaps, and then strains the solid.
        grip: Where a given displacement acts. A tool acts about ``x[0] = aim`` in its place.
        base: Where the figure is clamped.
        guided: Where it can move only up and down.
        stiff: Where it has the other modulus.
        is_solid: Whether the parts are volumes already, and no plates on a plane of symmetry.
    """

    parts: list
    size: float
    focus: tuple
    travel: float
    grip: Callable
    aim: float
    stiff: Callable
    base: Callable = _level(0)
    guided: Callable = lambda p: np.zeros(p.shape[1], dtype=bool)
    touches_at_rest: bool = False
    is_solid: bool = False


def _surface(points):
    lines = [occ.addLine(a, b) for a, b in itertools.pairwise([*points, points[0]])]
    return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])


def _polygon(corners):
    return _surface([occ.addPoint(*corner, 0) for corner in corners])


def foam(random, most=3):
    """A block with staggered rows of elliptic holes, into which the walls between those of the next row sink."""
    columns, rows, radius = *random.integers(2, most + 1, 2), random.uniform(0.17, 0.2)
    half, wall = radius * random.uniform(0.2, 0.45), random.uniform(0.05, 0.08)
    pitch, holes = 2 * half + wall, []
    for i, j in itertools.product(range(columns), range(rows)):
        centre = np.array([(i + 0.5 + j % 2 / 2) / 2, wall + half + j * pitch]) + random.uniform(-0.006, 0.006, 2)
        holes.append((2, occ.addDisk(*centre, 0, radius, half)))
    height, width = rows * pitch + wall, columns / 2 + 0.25
    parts = occ.cut([(2, occ.addRectangle(0, 0, 0, width, height))], holes)[0]
    travel = 2 * half * rows * random.uniform(0.4, 0.65)
    return Figure([parts], 0.08, (0.25, pitch / 2), travel, _level(height), width / 2, lambda p: p[1] > height - wall)


def comb(random):
    """Teeth on a spine. The top one is bent onto the others."""
    teeth, thick, gap = int(random.integers(2, 5)), random.uniform(0.06, 0.14), random.uniform(0.02, 0.1)
    lengths, corners = random.uniform(0.8, 1.1, teeth), [(0, 0)]
    for k, length in enumerate(lengths):
        low = k * (thick + gap)
        corners += [(0.15, low)] * (k > 0) + [(length, low), (length, low + thick)]
        corners += [(0.15, low + thick)] * (k < teeth - 1)
    height = corners[-1][1]
    travel = (teeth - 1) * gap * random.uniform(0.7, 1) + random.uniform(0.05, 0.15) * teeth * thick
    return Figure(
        [[_polygon([*corners, (0, height)])]],
        0.9 * thick,
        (0.8, height - thick),
        travel,
        lambda p: _level(height)(p) & (p[0] > 0.55),
        0.7,
        lambda p: p[1] > height - thick - gap / 2,
    )


def notch(random):
    """A block with a slanted V in its side."""
    height, tip = random.uniform(0.6, 1.2), (random.uniform(0.3, 0.7), random.uniform(0.4, 0.6))
    mouth, width = height * random.uniform(0.35, 0.65), 10 ** random.uniform(-2.3, -1)
    tip = tip[0], tip[1] * height
    outline = _polygon([(0, 0), (1, 0), (1, mouth - width / 2), tip, (1, mouth + width / 2), (1, height), (0, height)])
    travel = 0.6 * width + height * random.uniform(0.02, 0.12)
    return Figure([[outline]], 0.16, tip, travel, _level(height), 0.7, lambda p: p[1] > 0.8 * height)


def crack(random):
    """A block with a slanted crack, whose faces touch at rest."""
    height, reach, slope = random.uniform(0.6, 1.2), random.uniform(0.3, 0.7), random.uniform(-0.25, 0.25)
    left, tip, mouth = ((x, height * (0.5 + slope * (x - 0.5))) for x in (0, reach, 1))
    shared = [occ.addPoint(*corner, 0) for corner in (left, tip)]
    ligament, halves = occ.addLine(*shared), []
    for level in (0, height):
        chain = [shared[1], *(occ.addPoint(*corner, 0) for corner in (mouth, (1, level), (0, level))), shared[0]]
        lines = [occ.addLine(a, b) for a, b in itertools.pairwise(chain)]
        halves.append((2, occ.addPlaneSurface([occ.addCurveLoop([ligament, *lines])])))
    travel = height * 10 ** random.uniform(-3, -0.9)
    return Figure([halves], 0.16, tip, travel, _level(height), 0.7, lambda p: p[1] > 0.8 * height, touches_at_rest=True)


def stack(random):
    """Blocks on a block, of which the top one may have a round underside. A guide holds their left sides."""
    count, gap = random.integers(2, 4), random.choice([0, random.uniform(0.005, 0.05)])
    heights, widths = random.uniform(0.2, 0.4, count), random.choice([1, 1, 0.6, 0.8], count)
    lows = np.cumsum([0, *heights + gap])
    parts = [[(2, occ.addRectangle(0, low, 0, *sides))] for low, *sides in zip(lows, widths, heights, strict=False)]
    if random.random() < 0.4:
        radius = random.uniform(1.5, 4)
        parts[-1] = occ.intersect(parts[-1], [(2, occ.addDisk(0, lows[-2] + radius, 0, radius, radius))])[0]
    height, travel = lows[-1] - gap, (count - 1) * gap + heights.sum() * 10 ** random.uniform(-3, -1.1)
    return Figure(
        parts,
        0.13,
        (0.3, lows[1]),
        travel,
        _level(height),
        0.3,
        lambda p: p[1] > lows[-2] - gap / 2,
        guided=lambda p: (abs(p[0]) < _NEAR) & (p[1] > lows[1] - gap + _NEAR),
        touches_at_rest=gap == 0,
    )


def spiral(random):
    """A coiled strip that is clamped at its inner end. Its outer end, at the top, is pushed into the coil."""
    turns, thick, gap = random.uniform(1.1, 1.8), random.uniform(0.05, 0.09), random.uniform(0.02, 0.06)
    angles = np.linspace(np.pi / 2 - 2 * np.pi * turns, np.pi / 2, 40)
    radii, rays = 0.2 + (thick + gap) * (angles - angles[0]) / (2 * np.pi), np.array([np.cos(angles), np.sin(angles)])
    inner, outer = ([occ.addPoint(*at, 0) for at in ((radii + side) * rays).T] for side in (0, thick))
    curves = [occ.addSpline(inner), occ.addLine(inner[-1], outer[-1]), occ.addSpline(outer[::-1])]
    strip = 2, occ.addPlaneSurface([occ.addCurveLoop([*curves, occ.addLine(outer[0], inner[0])])])
    occ.remove([(0, point) for point in inner[1:-1] + outer[1:-1]])

    def end(k):
        def marker(p):
            along, across = rays[:, k] @ p[:2] - radii[k], rays[0, k] * p[1] - rays[1, k] * p[0]
            return (abs(across) < _NEAR) & (along > -_NEAR) & (along < thick + _NEAR)

        return marker

    travel = gap + random.uniform(0.02, 0.1)
    return Figure([[strip]], 1.1 * thick, (0, radii[-1]), travel, end(-1), 0.0, lambda p: p[0] > 0, base=end(0))


def knives(random, dim=2):
    """A knife edge comes down on another. In 2D it misses that, and glances off; in 3D it crosses it."""
    half, height, gap = random.uniform(0.15, 0.4), random.uniform(0.5, 0.8), random.uniform(0.002, 0.02)
    top, aside = 2 * height + gap, random.uniform(0.005, 0.02) * random.choice([-1, 1])
    parts = [
        [_polygon([(-half, 0), (half, 0), (0, height)])],
        [_polygon([(aside - half, top), (aside, height + gap), (aside + half, top)])],
    ]
    if dim == 3:
        for k, part in enumerate(parts):
            occ.translate(part, 0, 0, -random.uniform(0.25, 0.45))
            parts[k] = [each for each in occ.extrude(part, 0, 0, 0.7) if each[0] == 3]
        occ.rotate(parts[1], 0, 0, 0, 0, 1, 0, random.uniform(0.5, 2.6))
    travel = gap + random.uniform(0.02, 0.05) + (dim == 2) * abs(aside) * height / half
    return Figure(
        parts, 0.16, (0, height), travel, _level(top), 0, lambda p: p[1] > height + gap / 2, is_solid=dim == 3
    )


def fit(random):
    """A round bush, held at its bore, has a little too much or too little room in a block, which is then pushed."""
    bore, radius = random.uniform(0.08, 0.15), random.uniform(0.25, 0.35)
    excess = radius * 10 ** random.uniform(-3, -2) * random.choice([-1, 1])
    bush = occ.cut(*([(2, occ.addDisk(0.5, 0.5, 0, each, each))] for each in (radius + excess, bore)))[0]
    occ.rotate(bush, 0.5, 0.5, 0, 0, 0, 1, random.uniform(0, 1))
    block = occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.5, 0.5, 0, radius, radius))])[0]

    def within(distance):
        return lambda p: np.hypot(p[0] - 0.5, p[1] - 0.5) < distance

    travel = abs(excess) + 10 ** random.uniform(-3, -1.5)
    base = within(1.05 * bore)
    return Figure(
        [block, bush],
        0.1,
        (0.5, 0.5 + radius),
        travel,
        _level(1),
        0.5,
        within(radius),
        base,
        touches_at_rest=excess > 0,
    )


def loose(random):
    """A block with no support lies on a clamped one."""
    low, high, width = random.uniform(0.2, 0.4), random.uniform(0.15, 0.3), random.uniform(0.45, 0.7)
    parts = [
        [(2, occ.addRectangle(*at, 0, *sides))] for at, sides in (((0, 0), (1, low)), ((0.15, low), (width, high)))
    ]
    travel = (low + high) * 10 ** random.uniform(-3, -1.1)
    return Figure(parts, 0.13, (0.15, low), travel, _level(low + high), 0.5, lambda p: p[1] > low, touches_at_rest=True)
