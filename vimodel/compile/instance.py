"""A formulation with the parameters' values filled in: the numbers that one solve sees."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vimodel.compile.formulation import Bifunction, Cache, Formulation
from vimodel.compile.implied import implied_box
from vimodel.compile.kkt import KKTSystem
from vimodel.compile.layout import parameter_value
from vimodel.compile.lifting import Lifted, convex_atoms, lift
from vimodel.compile.parameters import overridden
from vimodel.complementarity.cones import packed
from vimodel.complementarity.scale import Scale
from vimodel.complementarity.system import Domain
from vimodel.errors import ModelError
from vimodel.numerics.arrays import Floats, Ints
from vimodel.tape.intervals import Interval


class Point(NamedTuple):
    """Values of the variables, and w: the same followed by epigraph variables and multipliers."""

    x: Floats
    w: Floats | None = None
    # The scale that an earlier solve measured here, perhaps with other values of the parameters.
    scale: Scale | None = None


class Instance:
    """A snapshot: later changes to the parameters do not reach it."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.layout = formulation, formulation.layout
        self.values = {id(q): parameter_value(q) for q in formulation.parameters}
        self.p = np.concatenate([np.zeros(0), *self.values.values()])
        self.cached = Cache()
        self._reference: Floats | None = None
        self._contrary = False
        self._require_finite()
        data = formulation.data
        values = data.run(p=self.p)
        self.weights = values[data.outputs["weights"]]
        self.lower, self.upper = self._bounds(values[data.outputs["bounds"]])
        bad = np.flatnonzero(~((self.weights > 0) & (self.weights < np.inf)))
        if len(bad):
            raise ModelError(
                f"The weight of {formulation.player_name(bad[0])} is {self.weights[bad[0]]:g}; "
                "weights must be positive and finite."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        orientation = {"_reference": self._reference, "_contrary": self._contrary}
        return _restored, (self.formulation, list(self.values.values())), orientation

    @property
    def box(self) -> Interval:
        return self.lower, self.upper

    def weights_of(self, owners: Ints) -> Floats:
        """The weights of these players, with 1 for NOBODY."""
        return np.append(self.weights, 1.0)[owners]

    def clip(self, x: Floats) -> Floats:
        """The nearest point within the bounds."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def inside(self, size: float | Floats) -> Floats:
        """The origin, or where that is not inside the bounds, a point ``size`` inside them."""
        x = self.clip(np.zeros(self.layout.size))
        margin = np.minimum(size, (self.upper - self.lower) / 2)
        x = np.where(x == self.lower, x + margin, np.where(x == self.upper, x - margin, x))
        for record, where in self.layout.where.items():
            if record.psd:
                identity = packed(np.broadcast_to(np.eye(record.shape[-1]), record.shape)).ravel()
                x[where] = identity * np.median(np.broadcast_to(size, x.shape)[where])
        return self.clip(x)

    @cached_property
    def default_point(self) -> Floats:
        """A point inside the bounds, found without evaluating the model."""
        return self.inside(np.maximum(1.0, 1e-2 * np.abs(self.clip(np.zeros(self.layout.size)))))

    def w_of(self, x: Floats, multipliers: Floats | None = None) -> Floats:
        """x, the nonsmooth atoms' true values there, and these multipliers or else zeros."""
        if multipliers is None:
            multipliers = np.zeros(len(self.lifted.rows))
        return np.concatenate([self.lifted.completed(self.p, x, x), multipliers])

    def whole(self, point: Point) -> Floats:
        """The point's w; if it has none, one with zero multipliers."""
        return self.w_of(point.x) if point.w is None else point.w

    @cached_property
    def implied_box(self) -> Interval:
        """The bounds, tightened by what the linear constraints imply."""
        return implied_box(self.formulation, self.p, self.lower, self.upper)

    def lifting(self, bifunction: Bifunction, extra: Floats | None = None) -> Lifted:
        """The smooth form of a bifunction of this model. ``extra`` is a sample of the rest of x."""
        extra = np.zeros(0) if extra is None else extra
        outer = np.concatenate([self.lower, extra]), np.concatenate([self.upper, extra])
        kinks, either = self.cached(
            ("kinks", id(bifunction)), lambda: convex_atoms(bifunction, self.p, outer, self.box)
        )
        if len(either):
            point = self.default_point if self._reference is None else self._reference
            here, _ = convex_atoms(bifunction, self.p, np.concatenate([point, extra]), point)
            kinks = np.union1d(kinks, either[np.isin(either, here) != self._contrary])
        key = ("lifted", id(bifunction), kinks.astype(np.int32).tobytes())
        return self.formulation.cached(key, lambda: lift(bifunction, kinks))

    @cached_property
    def lifted(self) -> Lifted:
        return self.lifting(self.formulation)

    def oriented(self, x: Floats, contrary: bool = False) -> Instance:
        """The instance in which nonsmooth atoms of varying sign have the sign that they have at x.

        An example is price × min(q, cap), which is convex or concave as the price is negative or
        positive. ``contrary`` gives each the other sign.
        """
        other = object.__new__(Instance)
        vars(other).update(vars(self))
        other._reference, other._contrary = self.clip(x), contrary
        for name in ("lifted", "kkt"):
            other.__dict__.pop(name, None)
        if other.lifted is self.lifted:
            return self
        other.cached = Cache()
        return other

    def within(self, lower: Floats, upper: Floats) -> Instance:
        """The instance with other bounds."""
        other = object.__new__(Instance)
        own = vars(self).items()
        vars(other).update((name, value) for name, value in own if not hasattr(Instance, name))
        other.lower, other.upper, other.cached = lower, upper, Cache()
        return other

    def domain(self, lifted: Lifted) -> Domain:
        """Where the variables, epigraph variables and multipliers of a smooth form lie."""
        lower = np.concatenate([self.lower, lifted.lower])
        upper = np.concatenate([self.upper, np.full(len(lifted.lower), np.inf)])
        return lifted.rows.domain(lower, upper)

    @cached_property
    def kkt(self) -> KKTSystem:
        """The equilibrium's first-order conditions, as a complementarity system."""
        return KKTSystem(self.formulation, self.lifted, self.p, self.domain(self.lifted))

    def _require_finite(self) -> None:
        if np.isfinite(self.p).all():
            return
        declared = self.formulation.declared
        used = declared.feeds(np.concatenate(list(declared.outputs.values())))[declared.inputs["p"]]
        start = 0
        for parameter, value in zip(self.formulation.parameters, self.values.values(), strict=True):
            if (np.isinf(value) & used[start : start + len(value)]).any():
                raise ModelError(
                    f"The parameter '{parameter.name()}' is infinite; only bounds may be."
                )
            start += len(value)

    def _bounds(self, computed: Floats) -> Interval:
        layout, symbolic, start = self.layout, {}, 0
        for record, side in self.formulation.symbolic_bounds:
            symbolic[record, side] = computed[start : start + record.variable.size].reshape(
                record.shape
            )
            start += record.variable.size
        lower, upper = (
            np.concatenate(
                [
                    layout.bounds(
                        record, symbolic.get((record, side), getattr(record, side)), tighter
                    )
                    for record in layout.records
                ]
            )
            for side, tighter in (("lower", np.maximum), ("upper", np.minimum))
        )
        bad = np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
        if len(bad):
            raise ModelError(
                f"The bounds of '{layout.entry(bad[0])}' admit no value: lower is "
                f"{lower[bad[0]]:g} and upper is {upper[bad[0]]:g}."
            )
        return lower, upper


def _restored(formulation: Formulation, values: list[Floats]) -> Instance:
    settings = list(zip(formulation.parameters, values, strict=True))
    with overridden(settings), formulation.in_use():
        return Instance(formulation)
