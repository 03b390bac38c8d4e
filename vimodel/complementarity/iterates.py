"""What a Newton-type path yields, and the ways in which it can end."""

from collections.abc import Generator
from enum import StrEnum
from typing import NamedTuple

from vimodel.complementarity.scale import Scale
from vimodel.numerics.arrays import Floats


class Iterate(NamedTuple):
    """A point, its residual on ``scale``, and the name of the phase that produced it."""

    w: Floats
    residual: float
    scale: Scale
    phase: str


class Exit(StrEnum):
    """Why a path ended, in the log's words."""

    CONVERGED = "it converged"
    PATH_ENDED = "the path came to its end"
    UNDEFINED = "the conditions are undefined where it stands"
    SINGULAR = "the Newton matrix is singular"
    SUBPROBLEM = "its subproblem could not be solved"
    LINE_SEARCH = "the line search failed"
    NO_PROGRESS = "the residual stopped falling"
    STEP_LIMIT = "it used up its steps"
    CUT_SHORT = "the run ended first"
    UNBOUNDED = "the iterates left for infinity"


Path = Generator[Iterate, None, Exit]
