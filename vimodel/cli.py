"""The ``vimodel`` command. Exit status: 0 solved, 1 not solved, 2 bad input."""

import argparse
import contextlib
import json
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

import vimodel
from vimodel import comparison
from vimodel.compile.source import formulation_of
from vimodel.dsl.model import Model
from vimodel.errors import ConvergenceWarning, Interrupted, MethodError, ModelError, VimodelError
from vimodel.numerics.tolerances import DEFAULT_TOL
from vimodel.plot import convergence
from vimodel.presentation.canvas import require_matplotlib
from vimodel.results.saved import load
from vimodel.results.solution import summary_of
from vimodel.results.spreadsheets import write_csv_files
from vimodel.results.tables import arrays_of
from vimodel.solve.report import model_lines
from vimodel.solve.scenario import named_parameter
from vimodel.solve.validation import validated
from vimodel.subproblems.structure import structure_text

EXIT_SOLVED, EXIT_NOT_SOLVED, EXIT_BAD_INPUT = 0, 1, 2
# These two are always installed, and take most models between them.
COMPARED_SOLVERS = ("CLARABEL", "OSQP")


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        # Standard output carries the result alone, whatever the script prints.
        with contextlib.redirect_stdout(sys.stderr), _script(options.file) as model:
            text, status = options.command(model, options)
        _write(text)
        return int(status)
    except VimodelError as error:
        print(f"vimodel: {_place(error, options.file)}{error}", file=sys.stderr)
    except KeyboardInterrupt:
        print("vimodel: interrupted", file=sys.stderr)
        return EXIT_NOT_SOLVED
    except SystemExit as error:
        # Passing the script's own status on could report "solved" when nothing was.
        place = _place(error, options.file)
        print(f"vimodel: {place}the script ended with {error!r}.", file=sys.stderr)
    except Exception as error:
        # What the user's script raises is bad input; what vimodel itself raises is a bug.
        if not (place := _place(error, options.file)):
            raise
        print(f"vimodel: {place}{type(error).__name__}: {error}", file=sys.stderr)
    return EXIT_BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="vimodel", description="Solve the equilibrium model that a script names `model`."
    )
    parser.add_argument("--version", action="version", version=f"vimodel {vimodel.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    solve = commands.add_parser("solve", help="solve the model and print the equilibrium")
    compare = commands.add_parser("compare", help="tabulate methods against solvers")
    show = commands.add_parser("show", help="print the model and its structure")
    for parent, command in ((solve, _solve), (compare, _compare), (show, _show)):
        parent.add_argument("file", type=Path, metavar="FILE", help="a Python script")
        parent.set_defaults(command=command)
    solve.add_argument("--method", default="auto", help="a method's name (default: auto)")
    solve.add_argument("--solver", help="an installed CVXPY solver, for the subproblems")
    solve.add_argument("--start", type=Path, metavar="JSON", help="resume from a saved solution")
    solve.add_argument(
        "--csv", type=Path, metavar="DIR", help="write a file for each variable and constraint"
    )
    for kind, default in (("method", "all that can"), ("solver", "CLARABEL,OSQP; or say all")):
        compare.add_argument(
            f"--{kind}",
            f"--{kind}s",
            action="extend",
            type=lambda text: [name.strip() for name in text.split(",")],
            default=[],
            metavar="A,B",
            help=f"only these {kind}s; may be repeated (default: {default})",
        )
    compare.add_argument(
        "--time-limit", type=float, default=5.0, metavar="SECONDS", help="for each run (default: 5)"
    )
    compare.add_argument("--max-iter", type=int, metavar="N", help="for each run")
    for parent in (solve, compare):
        parent.add_argument(
            "--tol", type=float, default=DEFAULT_TOL, help="the certificate's tolerance"
        )
        parent.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="give a parameter a value, such as 3 or 1,2 or [[1,2],[3,4]]; may be repeated",
        )
        parent.add_argument("--json", action="store_true", help="print the result as JSON")
        parent.add_argument("--plot", type=Path, metavar="PNG", help="save a plot of the residuals")
    return parser


def _compile(path: Path) -> CodeType:
    try:
        # From bytes, so that a byte order mark or a coding line means what it does to Python.
        return compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}.") from None
    except (SyntaxError, ValueError) as error:
        if isinstance(error, SyntaxError) and error.lineno:
            raise ModelError(f"{path}, line {error.lineno}: {error.msg}") from None
        raise ModelError(f"{path} is not Python source in UTF-8: {error}") from None


@contextlib.contextmanager
def _script(path: Path) -> Iterator[Model]:
    """Run the script, though not as ``__main__``, and give its model.

    The script's folder stays importable until the end, for operators that import when called.
    """
    code, module = _compile(path), ModuleType("vimodel_script")
    module.__file__ = str(path)
    before = sys.argv, sys.path
    sys.argv, sys.path = [str(path)], [str(path.resolve().parent), *sys.path]
    sys.modules[module.__name__] = module
    try:
        exec(code, vars(module))
        yield _model_of(module, path)
    finally:
        sys.argv, sys.path = before
        del sys.modules[module.__name__]


def _model_of(module: ModuleType, path: Path) -> Model:
    names = vars(module)
    if isinstance(model := names.get("model"), Model):
        return model
    others = [name for name, value in names.items() if isinstance(value, Model)]
    if "model" in names:
        hint = f"Its `model` is of type {type(model).__name__}."
    elif others:
        hint = f"Add the line `model = {others[0]}`."
    else:
        hint = 'Code under `if __name__ == "__main__"` is not run.'
    raise ModelError(
        f"{path} must define a top-level `model`: a Game, VI or EquilibriumProblem. {hint}"
    )


def _place(error: BaseException, path: Path) -> str:
    """The last line of the script that the error passed through."""
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    return f"{path}, line {lines[-1]}: " if lines else ""


def _set_parameter(model: Model, setting: str) -> None:
    name, equals, text = (part.strip() for part in setting.rpartition("="))
    if not (equals and name):
        raise ModelError(f"--set takes NAME=VALUE, but got '{setting}'.")
    parameters = formulation_of(model).parameters
    try:
        parameter = named_parameter(parameters, name)
    except ModelError as error:
        raise ModelError(f"--set: {error}") from None
    try:
        parameter.value = _numbers(text, parameter.shape)
    except (ValueError, TypeError, OverflowError) as error:
        raise ModelError(f"--set: '{text}' is no value for '{name}': {error}") from None


def _numbers(text: str, shape: tuple[int, ...]) -> np.ndarray:
    """One number for all entries, or one for each. A row is never repeated to fill a matrix."""
    value = np.array(json.loads(text) if text.startswith("[") else text.split(","), dtype=float)
    if np.isnan(value).any():
        raise ValueError("every entry must be a number.")
    if value.size == 1:
        return np.full(shape, value.item())
    if value.shape != shape:
        raise ValueError(f"it has shape {value.shape}, and the parameter has shape {shape}.")
    return value


def _prepare(model: Model, options: argparse.Namespace) -> None:
    """Set the parameters, and find out before a long run that its plot could not be saved."""
    for setting in options.set:
        _set_parameter(model, setting)
    if (path := options.plot) is None:
        return
    require_matplotlib()
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ModelError(f"--plot: {path} must end in .png, .pdf or .svg.")
    if not path.parent.is_dir():
        raise ModelError(f"--plot: there is no folder {path.parent}.")


def _save_plot(solutions: Any, path: Path | None) -> None:
    if path is None:
        return
    try:
        with warnings.catch_warnings():
            # Such a character is drawn as a box, which the picture itself shows.
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            convergence(solutions).savefig(path, dpi=150, bbox_inches="tight")
    except OSError as error:
        raise ModelError(f"--plot: {path} cannot be written: {error.strerror}.") from None


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(f"--csv: the folder {path} cannot be made: {error.strerror}.") from None


def _solve(model: Model, options: argparse.Namespace) -> tuple[str, int]:
    _prepare(model, options)
    start = None if options.start is None else load(options.start)
    if options.csv is not None:
        _make_folder(options.csv)
    with warnings.catch_warnings():
        # The status and the message are printed with the solution.
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            solution = model.solve(
                options.method, solver=options.solver, tol=options.tol, start=start
            )
        except Interrupted as interruption:
            if interruption.result is None:
                raise
            solution = interruption.result
    _save_plot(solution, options.plot)
    if options.csv is not None:
        write_csv_files(arrays_of(summary_of(solution)), options.csv)
    text = json.dumps(solution.to_dict(), allow_nan=False) if options.json else str(solution)
    return text, EXIT_SOLVED if solution.solved else EXIT_NOT_SOLVED


def _compare(model: Model, options: argparse.Namespace) -> tuple[str, int]:
    from tqdm import tqdm

    _prepare(model, options)
    limits = {"tol": options.tol, "time_limit": options.time_limit, "max_iter": options.max_iter}
    pairs = comparison.pairings(
        [model], options.method or None, options.solver or None, COMPARED_SOLVERS
    )
    cells = comparison.cells(model, pairs, **limits)
    runs, finished = [], True
    try:
        # The count of runs shows on a terminal only.
        for cell in tqdm(cells, unit=" runs", leave=False, disable=None):
            runs.append(cell)
    except KeyboardInterrupt:
        print("vimodel: interrupted; these runs had ended", file=sys.stderr)
        finished = False
    solutions = {cell.name: cell.solution for cell in runs if cell.solution}
    if solutions:
        _save_plot(solutions, options.plot)
    elif finished:
        raise MethodError(runs[0].reason)
    data = [cell.to_dict() for cell in runs]
    text = json.dumps(data, allow_nan=False) if options.json else comparison.table(runs)
    solved = finished and any(solution.solved for solution in solutions.values())
    return text, EXIT_SOLVED if solved else EXIT_NOT_SOLVED


def _show(model: Model, options: argparse.Namespace) -> tuple[str, int]:
    try:
        formulation = formulation_of(model)
        with formulation.in_use():
            instance = validated(formulation)
            lines = [*model_lines(instance), f"structure: {structure_text(instance)}"]
    except ModelError as error:
        # A model that is not yet complete is still worth seeing.
        lines = [f"structure: not known. {error}"]
    return "\n".join([str(model), "", *lines]), EXIT_SOLVED


def _write(text: str) -> None:
    """Print, also to a stream that lacks some of the characters, or whose reader has left."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # Python flushes again at exit, and would report the closed pipe then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
