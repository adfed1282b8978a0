"""Solves each case in several meshes, loads and units, and writes the table of errors to results/verification.md.

Arguments choose the cases whose names hold one of these words. The exit status is 1 if a figure is beyond its
target, or beyond its own bound where docs/verification.md explains the miss.
"""

import logging
import sys
import time
from pathlib import Path

import cases
import numpy as np
import residuals
import tools
from dolfinx.mesh import CellType

import cn_dolfinx as cn

TRIANGLE, SQUARE = CellType.triangle, CellType.quadrilateral
TETRAHEDRON, CUBE = CellType.tetrahedron, CellType.hexahedron
SI, QUADRILATERALS = {"length": 1e-3, "modulus": 2e11}, {"mesh": {"quadrilaterals": True}}
CIRCLE = [[0.5 * np.cos(angle), 0.5 * np.sin(angle)] for angle in np.linspace(0, 2 * np.pi, 13)]
RUBBER = {"ratio": 1e4, "lam": 190}
# Figures that the elastic mesh or the problem itself puts beyond their target, with the bound that holds instead.
# Each is about a quarter above the error that docs/verification.md explains, so that any further error shows.
EXPLAINED = {
    ("Ironing", "h = 0.07, 80 load steps, SI units"): {"ripple": 0.0025},
    ("Ironing, steel on rubber", "h = 0.1"): {"ripple": 0.0065, "about its trend": 0.0065},
    ("Ironing, steel on rubber", "h = 0.05"): {"ripple": 0.0045},
    ("Cattaneo-Mindlin", "h = 0.02"): {"loop": 0.03},
    ("C-shape", "triangles, 10 load steps, SI units"): {"displacement against (−0.0760, −0.4068)": 0.013},
}


def blocks(cell, counts, **options):
    """The worst of three gaps and five strains, each from rest."""
    bodies = [
        cases.blocks([strain], apart / counts[0], counts, cell, **options)
        for apart in (0, 0.01, 1)
        for strain in (1e-4, 1e-3, 0.01, 0.1, 0.3)
    ]
    return max(bodies, key=lambda body: abs(body.errors[0]))


def ball(h, push=0.02, **options):
    body = cases.ball(h, push, **options)
    body.error = body.reaction / cases.ball(0.004, push, dim=2).reaction - 1
    return body


def incline(**options):
    """The block at 0.98 of the limit, once that at 1.02 is seen to slide away."""
    try:
        tools.incline(1.02, **options)
    except cn.ConvergenceError as failure:
        if "slides away" not in str(failure):
            raise
        return tools.incline(0.98, **options)
    raise cn.ConvergenceError("The block sticks beyond the limit.")


def as_residual(case, force, **options):
    """A case as a residual, against the same as an energy."""
    body, other = case(as_residual=True, **options), case(**options)
    body.error, body.step_ratio = force(body) / force(other) - 1, body.steps / other.steps
    return body


def force(reference):
    return lambda body: body.reaction / reference - 1


def reaction(body):
    return body.reaction


def error(body):
    return body.error


# A name, the case, its variants, and its figures with their bounds.
TABLE = [
    (
        "Foam",
        cases.foam,
        {"h = 0.1": {}, "h = 0.05": {"h": 0.05}, "h = 0.08, 4 load steps, SI units": {"h": 0.08, "steps": 3, **SI}},
        {"force at 45% against −0.109": (lambda body: body.forces[0] / -0.109 - 1, 0.03)},
    ),
    (
        "Notch",
        cases.notch,
        {
            "one solve": {},
            "h = 0.04, quadrilaterals, SNES": {"h": 0.04, "solver": "snes", **QUADRILATERALS},
            "degree 3, opened and closed again, SI units": {"degree": 3, "loads": (0.4, -0.1, 0.3), **SI},
        },
        {"force against −0.1813": (force(-0.1813), 0.005)},
    ),
    (
        "Closed crack",
        cases.crack,
        {
            "h = 1/12": {},
            "squares, strain 1e-4, SI units": {"cell": SQUARE, "push": 2e-4, **SI},
            "tetrahedra, h = 1/6": {"n": 6, "cell": TETRAHEDRON},
        },
        {"force against the whole block's": (error, 0.002)},
    ),
    ("Crease to 45%", cases.crease, {"h = 0.01": {}, "h = 0.02, SI units": {"h": 0.02, "steps": 5, **SI}}, {}),
    (
        "Two blocks",
        blocks,
        {
            "triangles": {"cell": TRIANGLE, "counts": (4, 6)},
            "squares, degree 1, one cell thick": {"cell": SQUARE, "counts": (2, 2), "degree": 1},
            "squares, confined, ν = 0.499": {"cell": SQUARE, "counts": (10, 13), "confined": True, "lam": 190},
            "tetrahedra, SI units": {"cell": TETRAHEDRON, "counts": (3, 4), **SI},
            "hexahedra": {"cell": CUBE, "counts": (2, 3)},
        },
        {"force": (lambda body: body.errors[0], 0.01)},
    ),
    (
        "Patch test, 2D",
        cases.patch,
        {
            "squares": {},
            "triangles, degree 1, apart, SI units": {
                "cell": TRIANGLE,
                "degree": 1,
                "counts": (3, 10),
                "apart": 0.1,
                **SI,
            },
            "degree 3, strain 1e-4": {"degree": 3, "strain": 1e-4},
        },
        {"stress": (error, 0.02)},
    ),
    (
        "Patch test, 3D",
        cases.patch,
        {
            "tetrahedra": {"cell": TETRAHEDRON, "counts": (3, 4)},
            "hexahedra, apart, SI units": {"cell": CUBE, "counts": (2, 5), "apart": 0.01, **SI},
        },
        {"stress": (error, 0.03)},
    ),
    (
        "Hertz, line",
        cases.hertz,
        {
            "h = 0.04": {},
            "quadrilaterals, apart, SI units": {"apart": 0.1, **QUADRILATERALS, **SI},
            "h = 0.02, a quarter of the push": {"h": 0.02, "push": 0.05},
        },
        {
            "half-width": (lambda body: body.width_error, 0.005),
            "nodal pressure": (lambda body: body.pressure_error, 0.03),
        },
    ),
    (
        "Ironing",
        cases.ironing,
        {"28 load steps": {}, "h = 0.07, 80 load steps, SI units": {"h": 0.07, "steps": (20, 60), **SI}},
        {"ripple": (lambda body: body.ripple, 0.002), "Newton steps": (lambda body: body.most_steps, 15)},
    ),
    (
        "Ironing, steel on rubber",
        cases.ironing,
        {"h = 0.1": {"steps": (20, 60), **RUBBER}, "h = 0.05": {"h": 0.05, "steps": (20, 60), **RUBBER}},
        {
            "ripple": (lambda body: body.ripple, 0.002),
            "about its trend": (lambda body: body.ripple_about_trend, 0.002),
            "Newton steps": (lambda body: body.most_steps, 15),
        },
    ),
    (
        "Two rings",
        cases.rings,
        {
            "h = 0.08": {},
            "h = 0.12, quadrilaterals, p = 1e-5 E, SI units": {"h": 0.12, "pressure": 1e-5, **QUADRILATERALS, **SI},
        },
        {"nodal pressure": (error, 0.01)},
    ),
    (
        "Shrink fit",
        cases.rings,
        {
            "overlap h/2": {"pressure": 0, "interference": 0.04},
            "overlap h/200, SI units": {"pressure": 0, "interference": 4e-4, **SI},
            "overlap h/2, h = 0.02": {"h": 0.02, "pressure": 0, "interference": 0.01},
        },
        {"nodal pressure": (error, 0.02)},
    ),
    (
        "C-shape",
        cases.c_shape,
        {"h = 0.025": {}, "triangles, 10 load steps, SI units": {"cell": TRIANGLE, "steps": 10, **SI}},
        {"displacement against (−0.0760, −0.4068)": (lambda body: abs(body.tip / (-0.076, -0.4068) - 1).max(), 0.01)},
    ),
    (
        "Crossed cylinders",
        cases.cylinders,
        {"h = 0.35": {}, "h = 0.28, 3 load steps, SI units": {"h": 0.28, "steps": 3, **SI}},
        {"force against −0.167": (force(-0.167), 0.02)},
    ),
    (
        "Hertz, point",
        ball,
        {
            "h = 0.05": {"h": 0.05},
            "h = 0.03, apart, SI units": {"h": 0.03, "apart": 0.01, **SI},
            "h = 0.02, half the push": {"h": 0.02, "push": 0.01},
        },
        {"force against the axisymmetric model's": (error, 0.02)},
    ),
    (
        "Incline",
        incline,
        {
            "μ = 0.3": {},
            "μ = 0.8, triangles, dropped, SI units": {"mu": 0.8, "cell": TRIANGLE, "below": 0.1, **SI},
            "hexahedra, askew": {"cell": CUBE, "n": 3},
        },
        {"force against the weight": (error, 0.001)},
    ),
    (
        "Stuck block",
        tools.incline,
        {"100 solves at 90% of the limit": {"share": 0.9, "holds": 100}},
        {"creep over 1e-6 of a cell": (lambda body: body.creep / 1e-6, 1.0)},
    ),
    (
        "Dragged block",
        tools.drag,
        {
            "there and back": {"path": [[0.05], [0.3], [0.1]]},
            "μ = 0.7, by the plane, SI units": {"path": [[0.1], [-0.2]], "mu": 0.7, "by_plane": True, **SI},
            "tetrahedra, askew": {"path": [[0.3, 0.2]], "cell": TETRAHEDRON, "n": 3},
            "hexahedra, in a circle": {"path": CIRCLE, "cell": CUBE, "n": 3},
        },
        {
            "F_t/F_n against μ": (lambda body: abs(body.ratios - 1).max(), 0.005),
            "1 − cosine with the motion": (lambda body: abs(body.cosines - 1).max(), 0.005),
        },
    ),
    (
        "Cattaneo-Mindlin",
        tools.cattaneo,
        {
            "h = 0.02": {},
            "h = 0.012, μ = 0.6, a third of the push, SI units": {"h": 0.012, "mu": 0.6, "push": 0.04, **SI},
        },
        {
            "stick zone over a cell": (lambda body: body.stick_error, 1.0),
            "shear": (lambda body: body.shear_error, 0.05),
            "loop": (lambda body: body.loop_error, 0.02),
        },
    ),
    (
        "Ironing, μ = 0.3",
        cases.ironing,
        {
            "28 load steps": {"mu": 0.3},
            "h = 0.07, 50 load steps, SI units": {"mu": 0.3, "h": 0.07, "steps": (10, 40), **SI},
        },
        {
            "forces against (0.0588, −0.1892)": (lambda body: abs(body.reaction / (0.0588, -0.1892) - 1).max(), 0.02),
            "Newton steps": (lambda body: body.most_steps, 25),
        },
    ),
    (
        "Sliding wedge",
        tools.sliding_wedge,
        {
            "μ = 0": {"mu": 0},
            "μ = 0.1, quadrilaterals, SI units": {"mu": 0.1, **QUADRILATERALS, **SI},
            "μ = 0.2": {"mu": 0.2},
            "μ = 0.2, h = 0.1, 10 load steps": {"mu": 0.2, "h": 0.1, "steps": 10},
        },
        {"displacement against 1": (error, 0.02)},
    ),
    (
        "Rigid ball",
        tools.indenter,
        {"axisymmetric": {}, "axisymmetric, R = 100, SI units": {"radius": 100.0, **SI}, "tetrahedra": {"dim": 3}},
        {"force against Hertz's": (error, 0.02)},
    ),
    (
        "Rounded punch",
        tools.punch,
        {"h = 2": {}, "h = 1, 3 load steps, SI units": {"h": 1.0, "steps": 3, **SI}},
        {"displacement against −0.13294": (lambda body: body.sinking / -0.13294 - 1, 0.03)},
    ),
    (
        "Rounded punch, μ = 0.1",
        tools.punch,
        {"h = 2": {"mu": 0.1}, "h = 1, 3 load steps, SI units": {"mu": 0.1, "h": 1.0, "steps": 3, **SI}},
        {"displacement against −0.13079": (lambda body: body.sinking / -0.13079 - 1, 0.03)},
    ),
    (
        "Taylor-Hood blocks",
        residuals.rubber_blocks,
        {
            "triangles": {},
            "squares, a list of unknowns, SI units": {"cell": SQUARE, "counts": (12, 16), "blocked": True, **SI},
            "triangles, 20 load steps, stabilised, μ = 0.3": {
                "counts": (6, 9),
                "steps": 20,
                "bulk": 5,
                "friction": 0.3,
            },
            "triangles, 20 load steps": {"steps": 20},
            "tetrahedra, 4 load steps": {"cell": TETRAHEDRON, "steps": 4},
            "hexahedra, 10 load steps": {"cell": CUBE, "steps": 10},
        },
        {"force": (error, 0.01)},
    ),
    (
        "As a residual",
        as_residual,
        {
            "foam at 45%": {"case": cases.foam, "force": lambda body: body.forces[0]},
            "notch": {"case": cases.notch, "force": reaction},
            "notch, h = 0.04, SI units": {"case": cases.notch, "force": reaction, "h": 0.04, **SI},
            "ironing": {"case": cases.ironing, "force": lambda body: body.reaction[1]},
        },
        {"force against the energy's": (error, 0.005), "steps over the energy's": (lambda body: body.step_ratio, 2.0)},
    ),
    (
        "Collapsing ring",
        residuals.ring,
        {"t = R/50": {}, "t = R/100, 32 cells, SI units": {"thickness": 0.01, "n": 32, **SI}},
        {"first contact against 5.247": (error, 0.02)},
    ),
    (
        "Flat punch",
        residuals.prandtl,
        {"h = 0.03": {}, "h = 0.05, 12 load steps, SI units": {"h": 0.05, "steps": 12, **SI}},
        {"pressure against (2 + π) k": (error, 0.05)},
    ),
    (
        "Colliding bars",
        residuals.bars,
        {"40 cells": {}, "60 cells, 10 times the speed, SI units": {"n": 60, "speed": 0.01, **SI}},
        {
            "time": (lambda body: body.time_error, 0.05),
            "pressure": (lambda body: body.pressure_error, 0.05),
            "momentum": (lambda body: body.drift, 0.001),
            "growth of the energy": (lambda body: max(body.growth, 0.0), 0.001),
        },
    ),
]


def written(value, bound, own_bound):
    text = f"{value} of {bound}" if isinstance(bound, int) else f"{value:.2%} of {bound:.1%}"
    if abs(value) <= bound:
        return text
    if own_bound == bound:
        return f"**{text}, missed**"
    return f"**{text}, missed**, {'within' if abs(value) <= own_bound else '**beyond**'} its own {own_bound:.2%}"


def row(name, case, variant, options, figures):
    """A line of the table, and whether the targets are met."""
    try:
        body = case(**options)
    except cn.ConvergenceError as failure:
        return f"| {name} | {variant} | **Failed:** {failure} | | |", False
    own = EXPLAINED.get((name, variant), {})
    values = {label: (figure(body), bound, own.get(label, bound)) for label, (figure, bound) in figures.items()}
    errors = "; ".join(f"{label} {written(*each)}" for label, each in values.items()) or "finishes"
    reports = [result.injectivity for result in body.results]
    depth = np.max([report.depth for report in reports]) / body.length
    verdict = f"depth {depth:.1e}" if depth else "injective" if reports[-1] else "touches"
    is_met = all(abs(value) <= own_bound for value, _, own_bound in values.values())
    return f"| {name} | {variant} | {errors} | {body.steps} | {verdict} |", is_met


def main():
    logging.getLogger("cn_dolfinx").setLevel("WARNING")
    lines, verdicts = ["| Case | Variant | Error, and its bound | Newton steps | Check |", "|---|---|---|---|---|"], []
    for name, case, variants, figures in TABLE:
        for variant, options in variants.items() if any(word in name for word in sys.argv[1:] or [""]) else ():
            start = time.perf_counter()
            line, is_met = row(name, case, variant, options, figures)
            lines.append(line)
            verdicts.append(is_met)
            if cases.WORLD.rank == 0:
                print(f"{line} {time.perf_counter() - start:.0f} s", flush=True)
    if cases.WORLD.rank == 0:
        Path("results").mkdir(exist_ok=True)
        Path("results/verification.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return not all(verdicts)


if __name__ == "__main__":
    sys.exit(main())
