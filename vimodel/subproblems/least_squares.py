"""The step of Levenberg and Marquardt, as a strongly convex quadratic program.

minimize ‖r‖² + μ‖d‖²   subject to   r = Φ + Φ′d   and the bounds on w + d
"""

import numpy as np

from vimodel.complementarity.merits import fischer_burmeister_model
from vimodel.complementarity.scale import Scale
from vimodel.complementarity.system import System
from vimodel.linalg.sparse import Triplets, assembled, diagonal_of
from vimodel.numerics.arrays import Floats, largest, span
from vimodel.subproblems.quadratic import Quadratic, QuadraticSolver, Roles, Rows


def least_squares_step(
    solver: QuadraticSolver, system: System, w: Floats, scale: Scale, damping: float
) -> Floats:
    """w + d. The program's variables are d, the changes in the defined variables, and r."""
    value, by_point, by_value = fischer_burmeister_model(scale, w, system.value(w))
    jacobian, domain, n = system.jacobian(w).matrix, system.domain, len(w)
    total, own, rows = jacobian.shape[0], np.arange(n), Rows()
    residuals = diagonal_of(own, -1.0).moved(0, total)
    rows.add(value, True, Triplets.of(by_point), Triplets.of(by_value).times(jacobian), residuals)
    rows.add(np.zeros(total - n), True, Triplets.of(jacobian[n:]))
    bounds = rows.box(np.ones(n, dtype=bool), domain.lower - w, domain.upper - w)
    squares = diagonal_of(own, damping / scale.columns**2), diagonal_of(total + own, 1.0)
    sums = abs(jacobian[n:, :n]) @ scale.columns
    units = np.concatenate([scale.columns, np.where(sums > 0, sums, 1.0), np.ones(n)])
    added = {"step": own, "change_in_total": np.arange(n, total), "residual": total + own}
    program = Quadratic(
        assembled((total + n,) * 2, *squares),
        np.zeros(total + n),
        *rows.stacked(total + n),
        (),
        # The step is as small as the error, and the solver's accuracy is to be relative to it.
        units * (largest(value) or 1.0),
        Roles(np.full(n, -1), span(0, 0), bounds, added),
    )
    return domain.clip(w + solver.solve("least-squares", program)[0][:n])
