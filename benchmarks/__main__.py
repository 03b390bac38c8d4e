"""Time vimodel beside its rivals, checking every answer.

vimodel's time runs from the first declaration to a certified answer, and a rival's covers its
set-up and solve. Imports are left out. The exit status is 1 if an answer was wrong or a row
failed; a missed target is only reported.
"""

import argparse
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from benchmarks import (
    capacity,
    concave,
    cournot,
    dense,
    grid,
    hydro,
    named,
    operators,
    power,
    psd,
    spatial,
    steps,
    sweep,
    tables,
    traffic,
)
from benchmarks.measure import Absent, Line, Settings, WrongAnswer, warm_up

ROWS: dict[str, Callable[[Settings], Iterator[Line]]] = {
    "step": steps.step,
    "step-large": steps.step_large,
    "step-conic": steps.step_conic,
    "cournot": cournot.cournot,
    "cournot-operator": cournot.cournot_operator,
    "cournot-large": cournot.cournot_large,
    "cournot-loop": cournot.cournot_loop,
    "dense": dense.dense,
    "dense-large": dense.dense_large,
    "resolve": cournot.resolve,
    "traffic": traffic.traffic,
    "operators": operators.operators,
    "concave": concave.concave,
    "sweep": sweep.sweep,
    "power": power.power,
    "grid": grid.grid,
    "capacity": capacity.capacity,
    "named": named.named,
    "psd": psd.psd,
    "hydro": hydro.hydro,
    "spatial": spatial.spatial,
    "tables": tables.tables,
}


def report(name: str, settings: Settings) -> Iterator[tuple[str, str]]:
    """Each line of a row, with its verdict, which is empty where nothing is judged."""
    try:
        for line in ROWS[name](settings):
            text = f"{line.case}: {line.measured}"
            if line.met is None or settings.small:
                yield "", text
            else:
                yield "met" if line.met else "missed", f"{text} (target: {line.target})"
    except Absent as reason:
        yield "skipped", str(reason)
    except WrongAnswer as reason:
        yield "failed", str(reason)
    except Exception as error:
        # A rival's crash should not cost the rows after it.
        traceback.print_exc()
        yield "failed", f"{type(error).__name__}: {error}"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default: {', '.join(ROWS)}")
    parser.add_argument("--tntp", type=Path, metavar="DIR", help="the folder of TNTP networks")
    parser.add_argument("--small", action="store_true", help="reduced sizes, with no targets")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"no row is called {unknown[0]!r}; the rows are {', '.join(ROWS)}")
    names, tally = options.rows or list(ROWS), Counter[str]()
    warm_up()
    for number, name in enumerate(names, 1):
        print(f"[{number}/{len(names)}] running {name}", file=sys.stderr, flush=True)
        for verdict, text in report(name, Settings(options.small, options.tntp)):
            print(f"{name:<17}{verdict:<8}{text}", flush=True)
            tally[verdict] += 1
    print(", ".join(f"{tally[word]} {word}" for word in ("met", "missed", "skipped", "failed")))
    return int(tally["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
