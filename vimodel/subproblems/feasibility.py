"""Proof that a model's constraints admit no point."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from vimodel.compile.formulation import Bifunction, Formulation
from vimodel.compile.instance import Instance
from vimodel.compile.kkt import TapeSystem
from vimodel.complementarity.attempts import solve_monotone
from vimodel.complementarity.cones import are_narrow
from vimodel.complementarity.newton import scale_at
from vimodel.errors import Diverged, Stalled, SubproblemInfeasible
from vimodel.numerics.arrays import Floats, Mask
from vimodel.numerics.tolerances import FEASIBLE_POINT
from vimodel.subproblems.conic import NotConic
from vimodel.subproblems.farkas import farkas_weights
from vimodel.subproblems.session import Session
from vimodel.subproblems.subproblem import Subproblem
from vimodel.tape.analysis import degrees, ranges
from vimodel.tape.functions import EXP, LOG, LOG_ADD_EXP, XEXP
from vimodel.tape.graph import Graph, joined
from vimodel.tape.operations import ZERO, Apply

_EXPONENTIAL = (EXP, LOG, LOG_ADD_EXP, XEXP)


def proves_empty(
    instance: Instance, session: Session, x: Floats, units: Floats, kept: Mask | None = None
) -> bool:
    """Whether the constraints, or only the linear ones, are inconsistent.

    A player's own constraints count with every variable free, its rivals' too. Clarabel's
    certificate of infeasibility rules out only points of a moderate norm, so it is verified.
    ``kept`` chooses some of the rows.
    """
    formulation = instance.formulation
    if not len(formulation.rows):
        return False
    joint = _joint(formulation, False, kept)
    tape, box = joint.tape, instance.implied_box
    if _interval_proof(joint, instance):
        return True
    # Exponential cones cannot be rescaled, so a solver may miss feasible points of large norm.
    exponential = any(isinstance(op, Apply) and op.function in _EXPONENTIAL for op in tape.ops)
    unsure = exponential and np.isinf(box[1] - box[0]).any()
    aside = session.aside()
    try:
        for linear_only in (False, True)[int(unsure) :]:
            lifted = instance.lifting(_joint(formulation, linear_only, kept))
            try:
                problem = Subproblem("feasibility", instance, lifted, (), aside, x, units)
            except NotConic:
                continue
            problem.solve(x, x, 1 / units**2, x)
            break
    except SubproblemInfeasible:
        if problem.rows.polyhedral:
            program, data = aside.work.programs["feasibility"]
            matrix = sp.csr_array(
                (data.entries, program.pattern), (len(data.offsets), program.size)
            )
            return farkas_weights(matrix, data.offsets, program.equality, session) is not None
        return not _newton_finds_point(problem, x, units)
    except (Stalled, Diverged):
        # A solver that fails has proved nothing.
        return False
    finally:
        session.work.compilations += aside.work.compilations
    return False


def _interval_proof(joint: Bifunction, instance: Instance) -> bool:
    """Whether interval arithmetic shows that some inequality fails, clearly, all over the box."""
    tape, (low, high) = joint.tape, instance.implied_box
    room = 1e-6 * np.where(np.isfinite([low, high]), np.abs([low, high]), 0.0)
    rows = tape.outputs["rows"][joint.rows.inequality]
    near, wide = (
        ranges(tape, p=instance.p, y=(low - k * room[0], high + k * room[1]))[1][rows]
        for k in (0, 1)
    )
    return bool(((wide < 0) & (wide < near / 2) & (near < -FEASIBLE_POINT)).any())


def _newton_finds_point(problem: Subproblem, x: Floats, units: Floats) -> bool:
    lifted, p = problem.lifted, problem.instance.p
    if not are_narrow(lifted.rows.cones):
        return False
    weights, z = np.pad(1 / units**2, (0, lifted.size - len(x))), lifted.completed(p, x, x)
    inputs = {"p": p, "x": x, "linear": -weights * z, "weights": weights}
    system = TapeSystem(problem.objective.conditions, problem.domain, **inputs)
    w = solve_monotone(system, np.pad(z, (0, len(lifted.rows))))
    violation = lifted.rows.shortfall(system.value(w)[lifted.slices.multipliers])
    sizes = scale_at(system, w).rows[lifted.slices.multipliers]
    return bool((np.abs(violation) <= FEASIBLE_POINT * sizes).all())


def _joint(formulation: Formulation, linear_only: bool, kept: Mask | None) -> Bifunction:
    key = "joint", linear_only, None if kept is None else np.packbits(kept).tobytes()
    return formulation.cached(key, partial(_joint_rows, formulation, linear_only, kept))


def _joint_rows(formulation: Formulation, linear_only: bool, kept: Mask | None) -> Bifunction:
    declared = formulation.declared
    graph, rows = Graph(), declared.outputs["rows"]
    p, _, y = (graph.input(name, len(declared.slots(name))) for name in "pxy")
    slots = graph.replay(declared, p=p, x=y, y=y)[rows]
    if kept is not None:
        slots = np.where(kept, slots, ZERO)
    if linear_only:
        nonlinear: Mask = degrees(declared, declared.slots("x"))[rows] > 1
        for cone in formulation.rows.cones:
            nonlinear[cone.index] = nonlinear[cone.index].any(axis=1, keepdims=True)
        slots = np.where(nonlinear, ZERO, slots)
    return Bifunction(graph.tape(parts=joined([]), rows=slots), formulation.rows)
