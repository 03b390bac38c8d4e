"""vimodel: a modeling layer for games, variational inequalities and equilibrium problems."""

from vimodel import methods, networks, plot, problems
from vimodel.certificate.certificate import Certificate
from vimodel.comparison import compare
from vimodel.compile.power import power
from vimodel.dsl.equilibrium_problem import EquilibriumProblem
from vimodel.dsl.game import Game
from vimodel.dsl.vi import VI
from vimodel.errors import (
    ConvergenceWarning,
    DataError,
    Interrupted,
    MethodError,
    ModelError,
    Status,
    VimodelError,
)
from vimodel.labels.operations import align, sum_by
from vimodel.results.saved import load
from vimodel.results.solution import Solution

__version__ = "0.1.0"

__all__ = [
    "VI",
    "Certificate",
    "ConvergenceWarning",
    "DataError",
    "EquilibriumProblem",
    "Game",
    "Interrupted",
    "MethodError",
    "ModelError",
    "Solution",
    "Status",
    "VimodelError",
    "align",
    "compare",
    "load",
    "methods",
    "networks",
    "plot",
    "power",
    "problems",
    "sum_by",
]
