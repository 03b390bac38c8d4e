"""What every solver's adapter shares: its outcomes, tolerances and errors.

All adapters return multipliers λ with Pv + q = Aᵀλ + (the cones' part). If the program is
infeasible, λ is the solver's Farkas certificate, or None if it gives none: λ ≥ 0 on inequalities,
and without cones Aᵀλ = 0 and bᵀλ < 0. It has no set scale, and is only as exact as the solver.
"""

import signal
import threading
from dataclasses import dataclass
from typing import Any, Protocol

from vimodel.errors import MethodError, ModelError
from vimodel.numerics.tolerances import HIGHS_REGULARIZATION, LOOSE_SOLVE, TIGHT_SOLVE
from vimodel.subproblems.program import Data
from vimodel.subproblems.session import Session, installed_solvers

DEFAULTS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": TIGHT_SOLVE, "eps_rel": TIGHT_SOLVE, "max_iters": 20_000},
    "CLARABEL": dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), TIGHT_SOLVE),
    "OSQP": {
        # OSQP's own polishing prints whatever `verbose` says; vimodel polishes instead.
        "polishing": False,
        "max_iter": 50_000,
        "check_termination": 10,
        "check_dualgap": False,
        **dict.fromkeys(("eps_abs", "eps_rel"), TIGHT_SOLVE),
        **dict.fromkeys(("eps_prim_inf", "eps_dual_inf"), LOOSE_SOLVE),
    },
    # HiGHS adds this to P's diagonal. Its default of 1e-7 moves the answer, and with 0 it fails on
    # any variable without curvature, such as an epigraph variable.
    "HIGHS": {"qp_regularization_value": HIGHS_REGULARIZATION},
}

SOLVED, INFEASIBLE, UNBOUNDED, FAILED = "solved", "infeasible", "unbounded", "failed"

# OSQP and SCS swap the process's Ctrl-C handler while they run, and a solve through CVXPY swaps its
# warning filters. Two threads that overlap would put back the wrong ones, for good.
PROCESS_STATE = threading.RLock()


@dataclass(slots=True)
class SolverResult:
    status: str
    v: Any = None
    multipliers: Any = None
    # The solver's own word for how it ended.
    detail: str = ""


class Adapter(Protocol):
    def solve(self, data: Data) -> SolverResult: ...


def refusal(solver: str, conic: bool) -> MethodError:
    able = [name for name in ("CLARABEL", "SCS") if name in installed_solvers() and name != solver]
    feature = "nonlinear or conic constraints" if conic else "a quadratic objective"
    hint = " If they are smooth inequalities, method='gap-penalty' linearizes them."
    return MethodError(
        f"The solver {solver} cannot take this subproblem, which has {feature}.{hint * conic} Use "
        f"solver={' or '.join(map(repr, able))}, or leave the solver out."
    )


def rejection(session: Session, error: Exception | str) -> ModelError:
    reason = str(error) or "a value is not one of those allowed"
    return ModelError(f"{session.solver} rejects the options {session.options}: {reason}")


def pass_on_interrupt() -> None:
    """Give Python a Ctrl-C that a solver took. If no handler raises here, the solve goes on."""
    main = threading.main_thread().ident
    # The lock keeps another thread's solver from taking the signal in its turn.
    with PROCESS_STATE:
        if main is not None and hasattr(signal, "pthread_kill"):
            # Unlike raise_signal, this wakes a main thread that is waiting for this one.
            signal.pthread_kill(main, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)
