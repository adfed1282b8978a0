"""What the demos share: flags, the output folder, Gmsh, a progress bar, tables and charts.

Call everything on all ranks.
"""

import argparse
import csv
import io
import logging
import math
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from enum import Enum, auto
from itertools import cycle, product
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from tqdm import tqdm

import cn_dolfinx as cn

comm = MPI.COMM_WORLD
_PETSC_OPTION = re.compile(r"-(tao|snes|ksp|pc|mat|mg|sub)_\w+")
_WIDTH = 11  # of a printed column, which holds -1.2345e-06 and "overlapping"


class Term(Enum):
    """The contact term of a demo, which decides what --eps and --beta do."""

    VOLUME = auto()
    SURFACE = auto()
    EITHER = auto()  # SurfaceContact, unless a flag asks for the volume penalty


def number(wanted: str, accept: Callable[[float], bool]) -> Callable[[str], float]:
    """The type of a flag that takes a finite number, written as 0.125 or 1/8."""

    def read(text: str) -> float:
        top, slash, bottom = text.partition("/")
        try:
            value = float(top) / float(bottom if slash else 1)
        except (ValueError, ZeroDivisionError):
            value = math.nan
        if not (math.isfinite(value) and accept(value)):
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")
        return value

    return read


finite = number("a number", lambda value: True)
positive = number("a positive number, such as 0.125 or 1/8", lambda value: value > 0)
share = number("a number between 0 and 1", lambda value: 0 < value < 1)
not_negative = number("zero or a positive number", lambda value: value >= 0)


def count(text: str) -> int:
    """The type of a flag that takes a positive whole number."""
    return int(number("a positive whole number", lambda value: value >= 1 and value.is_integer())(text))


def parser(
    description: str | None,
    *,
    h: float,
    eps: Sequence[float] | float | None = None,
    beta: float | None = None,
    resume: bool = False,
    term: Term = Term.VOLUME,
) -> argparse.ArgumentParser:
    """The flags of every demo, with these defaults. ``--eps`` takes several values if its default is a list."""
    flags = argparse.ArgumentParser(
        description=description,
        epilog="Solver options, such as -tao_type ntr or -tao_monitor, go to PETSc.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        allow_abbrev=False,
    )
    flags.add_argument("--h", type=positive, default=h, help="side of a cell")
    eps_note, beta_note = ("; None chooses it from the mesh" if value is None else "" for value in (eps, beta))
    nargs = "+" if isinstance(eps, Sequence) else None
    if term is Term.SURFACE:
        eps_note = beta_note = "; no effect, as this demo uses SurfaceContact"
        flags.set_defaults(ignored=("eps", "beta"))
    elif term is Term.EITHER:
        eps_note = beta_note = "; a value implies --volume-penalty"
        flags.add_argument("--volume-penalty", action="store_true", help="use CiarletNecas, not SurfaceContact")
    flags.add_argument("--eps", type=positive, nargs=nargs, default=eps, help=f"reach of the penalty{eps_note}")
    flags.add_argument("--beta", type=positive, default=beta, help=f"exponent of 1/eps in the penalty{beta_note}")
    flags.add_argument("--output", type=Path, default=Path("results", Path(sys.argv[0]).stem), help="output folder")
    flags.add_argument("--verbose", action="store_true", help="print each step of the solver")
    if resume:
        flags.add_argument("--resume", action="store_true", help="go on from the checkpoint in the output folder")
    return flags


def parse(flags: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the flags, and make sure that the output folder can be written to."""
    # The library finds PETSc's options in sys.argv. Without them and their values, any unknown word is an error.
    words = [
        word
        for previous, word in zip(sys.argv, sys.argv[1:], strict=False)
        if not _PETSC_OPTION.fullmatch(word)
        and (re.match(r"--?[a-zA-Z]", word) or not _PETSC_OPTION.fullmatch(previous))
    ]
    out, err = (sys.stdout, sys.stderr) if comm.rank == 0 else (io.StringIO(), io.StringIO())
    try:
        with redirect_stdout(out), redirect_stderr(err):
            args = flags.parse_args(words)
    finally:
        comm.barrier()  # mpirun may end rank 0, before it has printed, as soon as another rank fails
    logging.getLogger("cn_dolfinx").setLevel(logging.INFO if args.verbose else logging.WARNING)
    for name in vars(args).pop("ignored", ()):
        if vars(args).pop(name) is not None:
            say(f"--{name} has no effect: this demo uses SurfaceContact, which has no such parameter.")

    def probe() -> None:
        args.output.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=args.output).close()

    _on_rank_zero(probe, args.output)
    return args


def say(message: str) -> None:
    """Print once, above the progress bar."""
    if comm.rank == 0:
        tqdm.write(message)
        sys.stdout.flush()


def list_pictures(folder: Path) -> None:
    """Print the paths of the pictures, or that of the folder if it has none."""
    pictures = sorted(str(path) for path in folder.iterdir() if path.suffix in (".gif", ".png"))
    say("\n".join(pictures) or f"The results are in {folder}")


def verdict(result: Any) -> dict[str, Any]:
    """The columns that say whether a result is injective."""
    report = result.injectivity
    words = {True: "injective", False: "overlapping", None: "undecided"}
    return {"verdict": words[report.injective], "min_gap": report.min_gap}


def typeset(value: float) -> str:
    """A number for a title, with a power of ten in place of 1e-05."""
    digits, _, power = f"{value:g}".partition("e")
    return rf"${digits} \times 10^{{{int(power)}}}$".replace(r"$1 \times ", "$") if power else digits


def _stop(message: str) -> NoReturn:
    if comm.rank == 0:
        tqdm.write(f"{Path(sys.argv[0]).name}: error: {message}", file=sys.stderr)
    comm.barrier()
    sys.exit(1)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with a message, not a traceback from each rank, when the library refuses its input or a solve fails."""
    try:
        yield
    except (ValueError, OSError, cn.ConvergenceError) as error:
        _stop(str(error))


def _on_rank_zero(write: Callable[[], None], path: Path) -> None:
    problem = None
    if comm.rank == 0:
        try:
            write()
        except OSError as error:
            problem = f"Cannot write to {path}: {error.strerror}. Choose another folder with --output."
    if problem := comm.bcast(problem):
        _stop(problem)


def save(path: Path, write: Callable[[Path], None]) -> None:
    """On rank 0, write beside ``path`` and rename, so that a killed run leaves no half of a file."""

    def replace() -> None:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
            write(Path(folder, path.name))
            Path(folder, path.name).replace(path)

    _on_rank_zero(replace, path)


def gmsh_mesh(path: Path, build: Callable[[Any], None], dim: int = 2, order: int = 1, untangle: bool = False) -> Any:
    """Mesh the shapes that ``build(gmsh)`` makes, save the mesh, and read it on all ranks.

    With ``untangle``, Gmsh moves the nodes of curved cells that would fold over themselves.
    """

    def write(file: Path) -> None:
        import gmsh  # slow, and not needed for --help

        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            build(gmsh)
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.generate(dim)
            gmsh.model.mesh.setOrder(order)
            if untangle:
                gmsh.model.mesh.optimize("HighOrder")
            gmsh.write(str(file))
        finally:
            gmsh.finalize()

    save(path, write)
    with plain_errors():
        return cn.read_mesh(comm, path).mesh


def sweep(*values: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
    """All combinations of the values, with a progress bar on a terminal."""
    hidden = comm.rank > 0 or not sys.stdout.isatty()
    yield from tqdm(list(product(*values)), unit="case", file=sys.stdout, ncols=80, leave=False, disable=hidden)


class Table:
    """A CSV file that is complete after each row."""

    def __init__(self, path: Path, rows: Sequence[dict[str, Any]] = ()) -> None:
        self.path = path
        self.rows = list(rows)
        self._widths: list[int] = []

    def add(self, **row: float | str) -> None:
        """Save a row, and print it in short, the first under the names of the columns."""
        self.rows.append(row)
        save(self.path, self._write)
        if not self._widths:
            self._widths = [max(len(name), _WIDTH) for name in row]
            self._print(list(row))
        self._print([value if isinstance(value, str) else f"{value:.5g}" for value in row.values()])

    def _print(self, texts: Sequence[str]) -> None:
        say(" ".join(text.rjust(width) for text, width in zip(texts, self._widths, strict=True)))

    def _write(self, path: Path) -> None:
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(self.rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(self.rows)

    def column(self, name: str) -> np.ndarray:
        """One value from each row."""
        return np.array([row[name] for row in self.rows])

    def chart(self, name: str, x: str, xlabel: str, panels: dict[str, str], *, log_x: bool = False) -> None:
        """Draw columns against ``x``, beside the table: a panel for each ``column: label``, a line for each eps."""
        with chart(self.path.with_name(name), len(panels)) as all_axes:
            for axes, (y, ylabel) in zip(all_axes, panels.items(), strict=True):
                for eps, style in zip(dict.fromkeys(row["eps"] for row in self.rows), cycle(["o-", "s--", "^:"])):
                    points = sorted((row[x], row[y]) for row in self.rows if row["eps"] == eps)
                    axes.plot(*np.transpose(points), style, markersize=4, label=rf"$\varepsilon$ = {eps:g}")
                axes.set(xlabel=xlabel, ylabel=ylabel, xscale="log" if log_x else "linear")
            all_axes[0].legend()


@contextmanager
def chart(path: Path, panels: int) -> Iterator[Sequence[Any]]:
    """A row of Matplotlib axes, which is saved when the block ends."""
    from matplotlib.figure import Figure  # slow, and not needed for --help

    figure = Figure((3.2 * panels, 2.8), layout="constrained")
    yield figure.subplots(1, panels, squeeze=False)[0]
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    save(path, lambda file: figure.savefig(file, dpi=300))


def values_at(u: fem.Function, points: Any) -> np.ndarray:
    """The values of ``u`` at points of the reference body, a row for each, on all ranks. NaN outside the body."""
    mesh, points = u.function_space.mesh, np.asarray(points, dtype=float)
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9), points)
    cells = geometry.compute_colliding_cells(mesh, near, points)
    here = np.diff(cells.offsets) > 0
    values = np.full((len(points), u.function_space.value_size), np.nan)
    if here.any():
        values[here] = u.eval(points[here], cells.array[cells.offsets[:-1][here]])
    return np.fmax.reduce(comm.allgather(values))


def nodal_values(field: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """The reference positions of all nodes of a scalar field, and its values there, on all ranks."""
    V = field.function_space
    rows = np.column_stack([V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim], field.x.array])
    rows = np.vstack(comm.allgather(rows[: V.dofmap.index_map.size_local]))
    return rows[:, :-1], rows[:, -1]


def value_at(u: fem.Function, point: Sequence[float]) -> np.ndarray:
    """:func:`values_at` for one point."""
    return values_at(u, [point])[0]
