"""Whether a model has a potential: whether its equilibrium is one convex program's optimum."""

from typing import NamedTuple

import numpy as np

from vimodel.compile.instance import Instance
from vimodel.complementarity.system import Domain
from vimodel.linalg.aggregated import Aggregated
from vimodel.linalg.jacobian import SparseJacobian
from vimodel.linalg.symmetry import Sides, sides_of
from vimodel.numerics.arrays import Floats, finite, scatter
from vimodel.numerics.tolerances import SYMMETRY
from vimodel.starts.points import default_start
from vimodel.starts.repair import is_defined, repaired
from vimodel.subproblems.affine import Curvature, curvature_of
from vimodel.tape.graph import joined


class Structure(NamedTuple):
    """What the Jacobian shows, at the parameters' present values."""

    # Weights and sides between which the entries are skew.
    sides: Sides
    # Whether the weighted entries within each side are symmetric.
    symmetric: bool
    # The Jacobian and its quadratic form: at a sample point, unless the model is affine.
    matrix: Aggregated
    curvature: Curvature | None

    @property
    def monotone(self) -> bool:
        return self.curvature is not None and not self.curvature.deficit.any()

    @property
    def flat(self) -> bool:
        """Whether the quadratic form is zero, as that of a linear program is."""
        return self.curvature is not None and not self.curvature.matrix.data.any()

    @property
    def has_potential(self) -> bool:
        return self.symmetric and self.monotone


def structure_text(instance: Instance) -> str:
    """What was found, for users."""
    structure, system = structure_of(instance), instance.kkt
    if structure.has_potential:
        kind = "conic" if system.domain.cones else "linear" if structure.flat else "quadratic"
        kind = kind if system.affine else "convex"
        text = f"a potential, so the equilibrium solves one {kind} program"
    elif structure.symmetric:
        text = "symmetric cross effects, but a potential that is not convex"
    else:
        text = f"no potential, and {'' if structure.monotone else 'not seen to be '}monotone"
    return text if system.affine else f"{text} (judged at sample points)"


def structure_of(instance: Instance) -> Structure:
    return instance.cached("structure", lambda: _structure(instance))


def unfixed(jacobian: SparseJacobian, domain: Domain) -> Aggregated:
    """The Jacobian among the coordinates that can move."""
    return Aggregated.of(jacobian).on(domain.lower < domain.upper)


def _structure(instance: Instance) -> Structure:
    system, domain = instance.kkt, instance.kkt.domain
    samples = [unfixed(system.jacobian(w), domain) for w in _samples(instance)]
    ones = np.ones(len(domain))
    if not all(finite(part.data) for matrix in samples for part in matrix):
        return Structure(Sides(ones, ones > 0), False, samples[0], None)
    # The entries of a cone are mixed by its projection, so they need one weight and one side.
    ties = (
        joined(cone.index[:, :-1].ravel() for cone in domain.cones),
        joined(cone.index[:, 1:].ravel() for cone in domain.cones),
    )

    def fits(sides: Sides) -> bool:
        d = sides.signed
        usable = finite(d) and d.all() and np.allclose(d[ties[0]], d[ties[1]], SYMMETRY, 0)
        return bool(usable) and all(sides.are_opposed(matrix) for matrix in samples)

    sides = sides_of(samples[0], domain.primal, ties, exact=True)
    symmetric = fits(sides) and all(sides.are_symmetric(matrix) for matrix in samples)
    if not symmetric:
        weighted = sides_of(samples[0], domain.primal, ties, exact=False)
        declared = Sides(ones, np.arange(len(domain)) < domain.primal)
        sides = next(filter(fits, (weighted, declared)), Sides(ones, ones > 0))
    return Structure(sides, symmetric, samples[0], curvature_of(samples[0], sides))


def _samples(instance: Instance) -> list[Floats]:
    """Uneven points with nonzero multipliers, at which nothing is symmetric by accident."""
    system = instance.kkt
    if system.affine:
        return [np.zeros(len(system.domain))]
    x, count = repaired(instance, default_start(instance)), len(instance.lifted.rows)
    room = np.minimum(x - instance.lower, instance.upper - x)
    reach, points = np.minimum(room, np.where(x == 0, 1.0, np.abs(x))) / 2, []
    for uneven in scatter(2 * (len(x) + count)).reshape(2, -1):
        near = (x + share * reach * (uneven[: len(x)] - 0.5) for share in (1, 1e-2, 1e-4))
        inside = next((each for each in near if is_defined(instance, each)), x)
        points.append(instance.w_of(inside, 0.5 + uneven[len(x) :]))
    return points
