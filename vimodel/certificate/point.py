"""The one record of a judged point, which solutions, plots and the driver all read."""

from __future__ import annotations

import time
from functools import cached_property, partial

import numpy as np

from vimodel.certificate.backward_error import Linearization
from vimodel.certificate.existence import ESTIMATED, PROVED, Finding, compact, existence
from vimodel.certificate.krawczyk import enclosing_radius
from vimodel.certificate.multipliers import estimated_multipliers
from vimodel.certificate.refinement import Limit, Refined, refine
from vimodel.certificate.root import Root
from vimodel.compile.formulation import Cache
from vimodel.compile.instance import Instance, Point
from vimodel.compile.kkt import KKTSystem
from vimodel.complementarity.cones import are_narrow
from vimodel.complementarity.newton import scale_at
from vimodel.complementarity.scale import Scale
from vimodel.concave.market import slopes_at
from vimodel.errors import Halt, MethodError, SubproblemInfeasible, SubproblemUnbounded
from vimodel.numerics.arrays import Floats, finite, largest
from vimodel.numerics.tolerances import EPSILON, LEAST_GAIN, REGRET_ACCURACY, ROUNDING_RESIDUAL
from vimodel.responses.convexity import Convexity
from vimodel.responses.optimality import GlobalOptimality, global_optimality
from vimodel.responses.players import Players
from vimodel.responses.responders import Request
from vimodel.responses.suprema import suprema
from vimodel.subproblems.session import Session
from vimodel.subproblems.smooth import conic_or_smooth, verified_minimizer

# For its regret, a player that is not convex is followed downhill from this many far points.
REGRET_RESTARTS = 6


class CertifiedPoint:
    """A point with its multipliers and errors. What takes further solves is found on first use."""

    def __init__(
        self, instance: Instance, x: Floats, w: Floats, root: Root | None, tol: float
    ) -> None:
        self.instance, self.w, self.tol = instance, w, tol
        self.x = w[instance.kkt.slices.variables]
        # Where Newton's steps ended. Their matrices are kept only until the finding is made.
        self._root, self._end = root, root and (root.limit, root.at.w, root.step)
        self.cached, formulation, own = Cache(), instance.formulation, instance.kkt.slices
        at = root.at if root and root.at.w is w else Linearization(instance.kkt, w)
        arrived = root is not None and root.limit is Limit.ROOT
        self.g, self.weights = at.g, at.weights(root.at if root and arrived else at)
        # By coordinate of w: the natural residual, and how far bounds and constraints are broken.
        self.errors = np.fmin(np.abs(self.weights.errors(w, self.g)), np.inf)
        self.violations = np.zeros(len(w))
        sizes = np.maximum(self.weights.columns[own.variables], np.abs(self.x))
        self.violations[own.variables] = np.abs(self.x - x) / sizes
        values = formulation.declared.run(p=instance.p, x=self.x, y=self.x)
        costs, mixed, rows = (
            values[formulation.declared.outputs[name]] for name in ("costs", "mixed", "rows")
        )
        short = (
            np.abs(formulation.rows.shortfall(rows))
            / self.weights.rows[own.multipliers][: len(rows)]
        )
        self.violations[own.multipliers][: len(rows)] = np.fmin(short, np.inf)
        self.residual = largest(self.errors) if finite(costs) and finite(mixed) else np.inf
        self.violation = largest(self.violations)
        self.error = max(self.residual, self.violation)
        # The relative distance of each variable from the exact solution, if one was found.
        self.distances = (
            np.abs(x - root.x) / root.sizes[own.variables] if root and arrived else np.zeros(len(x))
        )
        if self.distances.any() and at.error <= ROUNDING_RESIDUAL:
            # The point is itself exact, but for rounding, which places a multiple root only so
            # well.
            self.distances = self.violations[own.variables]
        self._given = x
        self._optimality: GlobalOptimality | None = None

    @property
    def exact(self) -> Point | None:
        """Where Newton's steps from the point converged, if they were taken and did."""
        if not self._end or self._end[0] is not Limit.ROOT:
            return None
        return Point(self._end[1][: len(self.x)], self._end[1])

    @property
    def root(self) -> Root | None:
        """The exact solution behind the point, or None if Newton's method cannot take the model."""
        system = self.instance.kkt
        if self._root is None and self._end:
            limit, w, step = self._end
            return Root(self.instance, Refined(limit, Linearization(system, w), step))
        if self._root is None and can_refine(system, self.w):
            return Root(self.instance, refine(Linearization(system, self.w)))
        return self._root

    @cached_property
    def finding(self) -> Finding:
        """Whether an exact solution exists, by the first test that tells."""
        with self.instance.formulation.in_use():
            root, self._root = self.root, None
            finding = existence(root) if root else ESTIMATED
        # Differences of a function stop at the deadline, and a test without slopes shows nothing.
        late = any(
            call.deadline <= time.perf_counter() for call in self.instance.formulation.callbacks
        )
        return Finding("doubtful", "the time limit ended the test for one") if late else finding

    @property
    def _solves_the_model(self) -> bool:
        """Whether the root is an equilibrium, and not only a solution of the KKT system."""
        convex = (self.optimality.convexity == Convexity.PROVED).all()
        return not self.finding.doubt and bool(convex or self.holds)

    @cached_property
    def error_bound(self) -> float:
        with self.instance.formulation.in_use():
            root = self.root if self._solves_the_model else None
            if root is None or (radius := enclosing_radius(root.at)) is None:
                return np.inf
        return largest(np.abs(self._given - root.x) + radius[root.own]) * (1 + 8 * EPSILON)

    @cached_property
    def existence(self) -> str:
        """The finding, or "proved" if one of the costlier proofs applies."""
        with self.instance.formulation.in_use():
            if not self._solves_the_model:
                return self.finding.level if self.finding.doubt else ESTIMATED.level
            if self.finding == ESTIMATED and (root := self.root):
                return (PROVED if compact(root) or self.error_bound < np.inf else ESTIMATED).level
        return self.finding.level

    def __getstate__(self) -> dict[str, object]:
        """Solvers and factors are built again on first use."""
        kept = {name: value for name, value in vars(self).items() if name != "players"}
        return kept | {"_root": None}

    @property
    def stationary(self) -> bool:
        """Whether the backward error is small, and an exact solution exists nearby.

        √tol is as near as a backward error of tol places a double root.
        """
        small = self.error <= self.tol and largest(self.distances) <= self.tol**0.5
        return bool(small and not self.finding.doubt)

    @property
    def holds(self) -> bool:
        return self.stationary and self.optimality.objection is None

    @cached_property
    def scale(self) -> Scale:
        """The solvers' equilibration here, for the solves that best responses and slopes take."""
        with self.instance.formulation.in_use():
            return scale_at(self.instance.kkt, self.w)

    @cached_property
    def players(self) -> Players:
        return self._players(Session())

    def _players(self, clock: Session) -> Players:
        return Players(self.instance, clock, lambda: self.scale, partial(slopes_at, self.instance))

    @property
    def optimality(self) -> GlobalOptimality:
        return self._optimality or self.optimality_within(Session())

    def optimality_within(self, session: Session) -> GlobalOptimality:
        """The same, or OutOfTime. Unfinished checks leave nothing, so no verdict rests on them."""
        if self._optimality is None:
            with self.instance.formulation.in_use():
                players = self._players(session.aside())
                self._optimality = global_optimality(players, self.x, self.error, self.tol)
        return self._optimality

    @cached_property
    def responses(self) -> tuple[Floats, Floats]:
        """Every player's best response, in one vector, and the regrets."""
        convexity, sets, _, _ = self.optimality
        request = Request(
            self.x, convexity, sets, REGRET_ACCURACY, LEAST_GAIN, restarts=REGRET_RESTARTS
        )._replace(verified=True, stationary=self.error <= self.tol)
        with self.instance.formulation.in_use():
            move, gain, _, failure = suprema(self.players, request)
        feasible = self.violation <= self.tol
        # At a point that breaks the constraints, a set that is barely empty defeats the solver.
        if (
            failure
            and feasible
            and not isinstance(failure, SubproblemUnbounded | SubproblemInfeasible)
        ):
            raise MethodError(f"The best responses could not be computed: {failure}.")
        gain = np.where(gain == -np.inf, np.nan, gain)
        return move, np.maximum(gain, 0.0) if feasible else gain

    @cached_property
    def gap(self) -> float:
        instance, x = self.instance, self.x
        formulation, layout = instance.formulation, instance.layout
        shared = (formulation.row_owner < 0).any() or (layout.owner < 0).any()
        if not (layout.players and shared):
            weights = instance.weights if layout.players else 1.0
            return float((weights * self.responses[1]).sum())
        with formulation.in_use():
            parts, sizes = tuple(range(len(formulation.tape.outputs["parts"]))), self.players.sizes
            problem = conic_or_smooth("gap", instance, instance.lifted, parts, Session(), x, sizes)
            convex = (self.optimality.convexity != Convexity.NONCONVEX).all()
            proximal = self.scale.rows[: len(x)] / self.players.units(x)
            on_ray = proximal if self.error <= self.tol else None
            try:
                y = (
                    verified_minimizer(problem, x, x, 0.0, on_ray)
                    if convex
                    else problem.solve(x, x, 0.0, x).x
                )
            except SubproblemUnbounded:
                return np.inf
            except SubproblemInfeasible:
                return -np.inf
            except Halt as halt:
                raise MethodError(f"The gap could not be computed: {halt}.") from None
            here, there = (formulation.tape("parts", p=instance.p, x=x, y=v).sum() for v in (x, y))
        if self.violation > self.tol:
            return float(here - there)
        # A player that is not convex may gain more alone than the local solve found for all.
        nonconvex = (self.optimality.convexity == Convexity.NONCONVEX).any()
        alone = float((instance.weights * self.responses[1]).max()) if nonconvex else 0.0
        return max(float(here - there), alone)


def can_refine(system: KKTSystem, w: Floats) -> bool:
    """Whether Newton's method can be run from w."""
    return are_narrow(system.domain.cones) and (
        not system.compiled.calls or system.jacobian(w).reliable
    )


def certify(
    instance: Instance,
    point: Point,
    tol: float,
    session: Session,
    search: bool = True,
    hurry: bool = False,
) -> CertifiedPoint:
    """Judge x. A method's multipliers only start the refinement, whose own then count.

    So the verdict is that of ``check``, which starts from estimated ones. Without ``search``, those
    are not tried for a point that fails; in a ``hurry``, such a point is not even refined.
    """
    x, oriented = point.x, instance.oriented(point.x)
    # The model may mean nothing outside its bounds; the violation counts the distance.
    inside, lifted, given = (
        oriented.clip(x),
        oriented.lifted,
        point.w if oriented is instance else None,
    )

    def judged(w: Floats, hurry: bool = False) -> list[CertifiedPoint]:
        """With the multipliers of w, and with those of the solution that it leads to."""
        if hurry or not (can_refine(oriented.kkt, w) and finite(oriented.kkt.value(w))):
            return [CertifiedPoint(oriented, x, w, None, tol)]
        root = Root(oriented, refine(Linearization(oriented.kkt, w)))
        exact = [completed(root.at.w)] * (
            root.limit is Limit.ROOT and root.at.w is not w and len(w) > len(x)
        )
        return [CertifiedPoint(oriented, x, own, root, tol) for own in (w, *exact)]

    def completed(w: Floats) -> Floats:
        """The point, with its nonsmooth atoms' true values and the multipliers of w."""
        if lifted.auxiliary:
            return np.concatenate([inside, w[len(x) :]])
        return oriented.w_of(inside, w[lifted.slices.multipliers])

    w = oriented.w_of(inside) if given is None else completed(given)
    if hurry and (quick := judged(w, True)[0]).error > tol:
        return quick
    if given is not None or not len(lifted.rows) or not (search or oriented is not instance):
        found = judged(w)
        if found[-1].stationary or not len(lifted.rows) or not (search or found[0].stationary):
            return found[-1] if found[-1].stationary else min(found, key=lambda each: each.error)
    found = judged(estimated_multipliers(oriented, w, session))
    return min(found, key=lambda each: (not each.stationary, each.error))
