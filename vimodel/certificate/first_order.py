"""How far a point is from the first-order conditions and from the constraints."""

from dataclasses import dataclass, replace

import numpy as np

from vimodel.arrays import Floats, finite, largest
from vimodel.certificate.rounding import lost_to_rounding, on_a_plateau
from vimodel.certificate.witness import witness
from vimodel.compile.instance import Instance
from vimodel.complementarity.active_set import ROUNDING
from vimodel.complementarity.drift import ADRIFT, FARTHEST, drift, gives_way
from vimodel.complementarity.scale import Scale
from vimodel.complementarity.search import scale_at
from vimodel.subproblems.oracle import whole
from vimodel.subproblems.session import Session
from vimodel.subproblems.subproblem import LARGEST_POLISHED_CONE, Point

# A residual within this factor of tol earns a second search for multipliers, on a better scale.
NEAR_MISS = 1e3
# At the default tolerance, a point fails as soon as its drift is measurable.
DRIFT_WEIGHT = 1e-3
# Below this residual, the rounding in a point that is far out can blur its drift.
BLURRED = 1e-9
FARTHER = 1.1


@dataclass(frozen=True, eq=False)
class FirstOrder:
    """A point x, its w with the best multipliers found, G there, and the errors."""

    instance: Instance
    x: Floats
    w: Floats
    g: Floats
    scale: Scale
    residual: float
    violation: float
    # The relative distance to where Newton's method would go from here; 0 if it is not known.
    distance: float = 0.0

    @property
    def adrift(self) -> bool:
        """Whether the distance is large enough to count in the residual."""
        return self.distance >= ADRIFT

    @property
    def error(self) -> float:
        return max(self.residual, self.violation)


def first_order(
    instance: Instance, point: Point, tol: float, session: Session, search: bool = True
) -> FirstOrder:
    """Judge a point by its own multipliers. If those fail, ``search`` looks for better ones."""
    x, earlier = point.x, instance
    instance = instance.facing(x)
    lifted = instance.lifted
    if instance is not earlier:
        point, search = Point(x), True
    bare = w = whole(instance, Point(x))
    if point.w is not None:
        # The kinks take their true values, whatever the method held.
        w = point.w
        if lifted.size > len(x) and not lifted.auxiliary:
            w = np.concatenate([bare[: lifted.size], w[lifted.size :]])
    best = _judged(instance, x, w)
    if search and len(lifted.rows):
        for attempt in range(2):
            settled = best.error <= tol and (attempt or point.w is not None)
            if settled or best.residual == 0 or (attempt and best.residual > NEAR_MISS * tol):
                break
            other = _judged(instance, x, witness(instance, bare, best.scale, session))
            best = other if other.residual <= best.residual else best
    if best.error <= tol and on_a_plateau(instance, best.w, best.scale, best.error):
        return replace(best, residual=DRIFT_WEIGHT * FARTHEST, distance=FARTHEST)
    return _unless_adrift(best) if ROUNDING < best.error <= tol else best


def unless_receding(first: FirstOrder, before: Floats) -> FirstOrder:
    """Judge again, given that Newton's method was still adrift at the earlier point ``before``.

    Conditions that are met only in the limit hold to rounding far enough out, where no drift can be
    measured. So a point farther out must be one that the conditions hold in place.
    """
    system = first.instance.conditions
    farther = (np.abs(first.x) > FARTHER * np.abs(before)).any()
    suspect = farther and first.error <= BLURRED and not system.linear
    if suspect and gives_way(system, first.w, first.scale, first.x - before):
        return replace(first, residual=DRIFT_WEIGHT * FARTHEST, distance=FARTHEST)
    return first


def _unless_adrift(first: FirstOrder) -> FirstOrder:
    """Count the distance to the linearized solution too, where that is large."""
    system = first.instance.conditions
    widest = max((cone.index.shape[1] for cone in system.domain.cones), default=0)
    if widest > LARGEST_POLISHED_CONE or not system.exact:
        return first
    distance = drift(system, first.w, first.scale, len(first.x))
    counted = DRIFT_WEIGHT * distance if distance >= ADRIFT else 0.0
    return replace(first, residual=max(first.residual, counted), distance=distance)


def _judged(instance: Instance, x: Floats, w: Floats) -> FirstOrder:
    system, formulation, n = instance.conditions, instance.formulation, len(x)
    size, declared = instance.lifted.size, formulation.declared
    inside = instance.clip(x)
    if not np.array_equal(inside, x):
        # The model may mean nothing outside its bounds; the violation counts the distance.
        w = np.concatenate([inside, w[n:]])
    g, scale = system.value(w), scale_at(system, w)
    values = declared.run(p=instance.p, x=inside, y=inside)
    rows = values[declared.outputs["rows"]]
    payoffs_exist = all(finite(values[declared.outputs[name]]) for name in ("costs", "mixed"))
    errors = [
        largest(formulation.rows.shortfall(rows) / scale.rows[size : size + len(rows)]),
        largest((inside - x) / np.maximum(scale.columns[:n], np.abs(inside))),
    ]
    violation = max(errors) if finite(np.array(errors)) else np.inf
    meaningful = payoffs_exist and not lost_to_rounding(instance, w, scale)
    residual = scale.residual(w, g) if meaningful else np.inf
    return FirstOrder(instance, x, w, g, scale, residual, violation)
