"""What one run works on: an instance of a model, a start, and the session."""

from functools import cached_property

import numpy as np

from vimodel.compile.instance import Instance, Point
from vimodel.complementarity.newton import scale_at
from vimodel.complementarity.scale import Scale
from vimodel.errors import EmptySet, NoEquilibrium
from vimodel.numerics.arrays import Floats, finite
from vimodel.starts.repair import repaired
from vimodel.subproblems.farkas import unmet_conditions
from vimodel.subproblems.feasibility import proves_empty
from vimodel.subproblems.session import Session


class Problem:
    """``given`` says that the user chose the start, and so expects a solution near it."""

    def __init__(
        self, instance: Instance, session: Session, start: Point, given: bool = False
    ) -> None:
        self.instance, self.session, self.given = instance, session, given
        self.n = instance.layout.size
        # An earlier solution may rightly lie on the edge of the domain.
        warm = start.w is not None and finite(instance.kkt.value(start.w))
        x = instance.clip(start.x) if warm else repaired(instance, start.x)
        self.start = start if np.array_equal(x, start.x) else Point(x)

    @cached_property
    def scale(self) -> Scale:
        """The equilibration at the start."""
        return scale_at(self.instance.kkt, self.instance.whole(self.start))

    @cached_property
    def unit(self) -> float:
        return unit_of(self.scale.typical_columns[: self.n])

    @cached_property
    def declared_sizes(self) -> tuple[Floats, Floats]:
        """The typical size of x and of F, with one value for all the entries of a variable."""
        sizes = np.empty((2, self.n))
        for where in self.instance.layout.where.values():
            for k, own in enumerate((self.scale.typical_columns, self.scale.typical_rows)):
                sizes[k, where] = np.exp(np.log(own[where]).mean())
        return sizes[0], sizes[1]

    def require_feasible(self) -> None:
        """End the run if the constraints can be proved to admit no point."""
        instance, units = self.instance, self.scale.typical_columns[: self.n]
        if instance.cached(
            "empty", lambda: proves_empty(instance, self.session, self.start.x, units)
        ):
            raise EmptySet("no point satisfies the constraints and the bounds")

    def require_solvable(self) -> None:
        """End the run if the constraints, or an affine model's conditions, cannot all be met."""
        self.require_feasible()
        instance = self.instance
        if instance.cached("unmet", lambda: unmet_conditions(instance, self.session, self.scale)):
            raise NoEquilibrium("the equilibrium conditions cannot all hold")


def unit_of(sizes: Floats) -> float:
    """One size for all the variables: 1, unless they are typically far from it."""
    unit = float(np.exp(np.log(sizes).mean()))
    return 1.0 if 0.1 < unit < 10 else 2.0 ** round(np.log2(unit))
