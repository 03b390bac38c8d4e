"""What games, VIs and equilibrium problems have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Never

import cvxpy as cp
import numpy as np

from vimodel.certificate.certificate import Certificate
from vimodel.compile.layout import as_expression
from vimodel.compile.source import Source
from vimodel.declaration.records import (
    ConstraintRecord,
    Declaration,
    FunctionOperator,
    PlayerRecord,
    Variable,
    VariableRecord,
)
from vimodel.declaration.serialization import expressions_of, leaves_first
from vimodel.dsl import arguments, shapes
from vimodel.errors import ModelError
from vimodel.labels.constraints import row_axes, row_shape
from vimodel.labels.inference import Inference, carry
from vimodel.labels.ownership import members_of
from vimodel.methods.oracle import Oracle
from vimodel.numerics.arrays import Ints
from vimodel.numerics.tolerances import DEFAULT_TOL
from vimodel.presentation.description import describe
from vimodel.presentation.notation import brief
from vimodel.presentation.typeset import typeset
from vimodel.results.equilibria import Equilibria
from vimodel.results.solution import Solution
from vimodel.solve import entry
from vimodel.solve.equilibria import equilibria
from vimodel.solve.scenario import named_parameter
from vimodel.solve.sweep import sweep


class Model(Source):
    """A declaration, and its compiled form once it has been solved or checked."""

    _kind: str

    def __init__(self, name: str | None = None) -> None:
        name = name if name is None else arguments.name_of(name, "model")
        super().__init__(Declaration(self._kind, name))
        self._records: dict[str, VariableRecord] = {}
        self._constraint_names: set[str] = set()
        # Made with the first labelled variable, so that other models never walk their expressions.
        self._labels: Inference | None = None

    @property
    def name(self) -> str | None:
        return self._declaration.name

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The variables by name, in the order declared."""
        return MappingProxyType({name: record.variable for name, record in self._records.items()})

    @property
    def constraints(self) -> Mapping[str, Any]:
        """The constraints by name, in the order declared."""
        return MappingProxyType({r.name: r.constraint for r in self._declaration.constraints})

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The parameters that the model reads, by name, in the order in which they were made."""
        operators = [record.operator for record in self._records.values()]
        passed = [own.of for own in operators if isinstance(own, FunctionOperator)]
        nodes = leaves_first([expressions_of(self._declaration), passed])
        found = sorted((n for n in nodes if isinstance(n, cp.Parameter)), key=lambda q: q.id)
        named = {q.name(): q for q in found}
        for q in (q for q in found if named[q.name()] is not q):
            # Several have this name, which is refused.
            named_parameter(found, q.name())
        return MappingProxyType(named)

    def variable(
        self,
        name: str,
        shape: Any = (),
        *,
        lower: Any = None,
        upper: Any = None,
        symmetric: bool = False,
        psd: bool = False,
        **unknown: Never,
    ) -> Variable:
        """A new ``cp.Variable``. ``shape`` is an int, a tuple, a dict of labelled axes, or an
        index set: a pandas index or a DataFrame of keys, which gives an entry for each row.
        """
        arguments.refuse_options(name, unknown)
        return self._variable(None, name, shape, lower, upper, symmetric, psd)

    def subject_to(self, constraint: Any, name: str | None = None) -> Any:
        """Add a CVXPY constraint, or a list of them, and return it. A game's players share it."""
        return self._constrain(None, constraint, name)

    def solve(
        self,
        method: Any = "auto",
        *,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        tol: float = DEFAULT_TOL,
        max_iter: int | None = None,
        time_limit: float | None = None,
        start: Any = None,
        callback: Callable[[Any], Any] | None = None,
        verbose: bool = False,
        record: Mapping[str, Callable[[Any], Any]] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        **unknown: Never,
    ) -> Solution:
        """Find an equilibrium. The status is "solved" only if the certificate holds at ``tol``.

        ``method`` is a name or a settings object from ``vm.methods``, and ``solver`` any installed
        CVXPY solver. ``start`` maps variables or their names to values, or is an earlier solution,
        of any model, saved or not. ``parameters`` maps parameters or their names to values for
        this call alone. ``callback`` sees each iterate, and stops the run by returning True.
        ``record`` maps names to functions like it, whose results become columns of the history.
        ``verbose`` explains the solve.
        """
        entry.refuse_unknown(self.solve, unknown)
        solution = entry.solve(
            self._compiled,
            method,
            solver=solver,
            solver_options=solver_options,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            start=start,
            callback=callback,
            verbose=verbose,
            record=record,
            parameters=parameters,
        )
        return entry.announce(solution)

    def check(self, point: Any, tol: float = DEFAULT_TOL, **unknown: Never) -> Certificate:
        """Judge a point, which maps every variable to a value, or is a solution."""
        entry.refuse_unknown(self.check, unknown)
        return entry.check(self._compiled(), point, tol)

    def oracle(self, solver: str | None = None, **unknown: Never) -> Oracle:
        """What a method is given, for use by hand, at the parameters' current values."""
        entry.refuse_unknown(self.oracle, unknown)
        return entry.oracle(self._compiled(), solver)

    def equilibria(
        self, limit: int | None = None, time_limit: float | None = None, **unknown: Never
    ) -> Equilibria:
        """Distinct equilibria; ``complete`` is true only if it is proved that none is missing."""
        entry.refuse_unknown(self.equilibria, unknown)
        return equilibria(self._compiled(), limit, time_limit)

    def sweep(
        self,
        values: Mapping[Any, Any],
        outputs: Mapping[str, Any],
        *,
        executor: Any = None,
        tidy: bool = False,
        **solve_options: Any,
    ) -> Any:
        """Solve at every combination of the parameters' values, and tabulate the outputs.

        The DataFrame has a row for each point: the parameters, ``status``, and the outputs, which
        are NaN unless it is solved. A constraint among the outputs stands for its dual, and a
        player for its payoff. Values given in a dict are shown by their keys.
        With ``tidy`` it is long: the parameters, ``status``, ``output``, the labels, ``value``.
        ``executor`` is any ``concurrent.futures.Executor``.
        """
        entry.refuse_unknown(self.solve, solve_options)
        return sweep(self._compiled(), values, outputs, executor, solve_options, tidy)

    def __str__(self) -> str:
        return describe(self._declaration)

    def _repr_latex_(self) -> str:
        return typeset(self._declaration)

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        return (
            f"<{self._kind}{name}: {sum(r.variable.size for r in self._records.values())} unknowns>"
        )

    def __getstate__(self) -> dict[str, Any]:
        nodes = leaves_first(expressions_of(self._declaration))
        return {"_nodes": nodes, **self.__dict__, "_formulation": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in state.items() if name != "_nodes"})

    def _variable(
        self,
        owner: PlayerRecord | None,
        name: Any,
        shape: Any,
        lower: Any,
        upper: Any,
        symmetric: bool,
        psd: bool,
    ) -> Variable:
        if arguments.name_of(name, "variable") in self._records:
            raise ModelError(f"The name '{name}' is used by two variables; give each its own.")
        axes, members = shapes.owned_axes(owner, shape, name)
        # A matrix belongs to one member, so the axis of the members is none of its two.
        own = shapes.after_members(owner, axes)
        if (symmetric or psd) and (len(own) < 2 or len(own[-1]) != len(own[-2])):
            raise ModelError(
                f"The variable '{name}' must be a square matrix to be symmetric or psd."
            )
        lower = arguments.data_of(
            -np.inf if lower is None else lower, axes, f"the lower bound of '{name}'"
        )
        upper = arguments.data_of(
            np.inf if upper is None else upper, axes, f"the upper bound of '{name}'"
        )
        arguments.require_ordered(lower, upper, axes, name)
        attributes = {"PSD": True} if psd else {"symmetric": True} if symmetric else {}
        variable = cp.Variable(tuple(map(len, axes)), name=name, **attributes)
        record = VariableRecord(
            variable,
            name,
            axes,
            lower,
            upper,
            bool(symmetric or psd),
            bool(psd),
            owner,
            members=members,
        )
        if carry(variable, axes, f"'{name}'") and self._labels is None:
            self._labels = Inference(checks=True)
        self._records[name] = record
        self._declaration.variables.append(record)
        self._changed()
        return variable

    def _record_of(self, variable: Any, use: str) -> VariableRecord:
        record = self._records.get(variable.name()) if isinstance(variable, cp.Variable) else None
        if record is None or record.variable is not variable:
            raise ModelError(
                f"{use} takes a whole variable of this model, and {brief(variable)} is not one."
            )
        return record

    def _constrain(self, owner: PlayerRecord | None, given: Any, name: Any) -> Any:
        constraints, declared = arguments.constraints_of(given), self._declaration.constraints
        if name is None:
            names = [f"constraint {len(declared) + k + 1}" for k in range(len(constraints))]
            names = [own + "′" * (own in self._constraint_names) for own in names]
        elif isinstance(given, list | tuple):
            names = [
                f"{arguments.name_of(name, 'constraint')}[{k}]" for k in range(len(constraints))
            ]
        else:
            names = [arguments.name_of(name, "constraint")]
        records = []
        for constraint, own in zip(constraints, names, strict=True):
            if own in self._constraint_names:
                raise ModelError(f"The name '{own}' is used by two constraints; give each its own.")
            records.append(
                ConstraintRecord(constraint, own, owner, self._bound(owner, constraint, own))
            )
        self._constraint_names.update(names)
        declared.extend(records)
        self._changed()
        return given

    def _bound(self, owner: PlayerRecord | None, constraint: Any, name: str) -> Ints | None:
        """The member of a family that each row of a constraint names, if its rows name any."""
        axes = row_axes(constraint, self._labels) if self._labels else ()
        if owner is None or owner.axis is None:
            return None
        members = members_of(owner, axes, row_shape(constraint), f"the constraint '{name}'")
        if members is None:
            arguments.require_member_axis(owner, constraint)
        return members

    def _check_orders(self, expression: Any, beside: Any = None) -> None:
        """Warn where labels meet in different orders: inside an expression, or with a variable."""
        if self._labels and (own := self._labels(expression)) and (other := self._labels(beside)):
            self._labels.combined(expression, [other, own], expression.shape)


class WithOperators(Model):
    """A model in which variables can be paired with blocks of F."""

    def operator(
        self,
        variable: Variable,
        F: Any,
        *,
        of: Sequence[Any] | None = None,
        jacobian: Callable[..., Any] | None = None,
    ) -> None:
        """Pair a variable with F: an expression of its shape, or a NumPy function of ``of``.

        ``jacobian`` takes the same arguments as that function, and returns a dense or sparse matrix
        with a column for each entry of the variables in ``of``, in C order.
        """
        record = self._record_of(variable, "operator")
        what = f"The operator of '{record.name}'"
        if record.owner is not None:
            raise ModelError(
                f"The variable '{record.name}' belongs to '{record.owner.name}', whose objective "
                "decides it. Only variables from game.variable take an operator."
            )
        if record.operator is not None:
            raise ModelError(f"The variable '{record.name}' already has an operator.")
        if callable(F) and not isinstance(F, cp.Expression):
            record.operator = arguments.function_operator(variable, F, of, jacobian, what)
        else:
            expression = as_expression(F, what)
            if of is not None or jacobian is not None:
                raise ModelError(f"{what} is an expression; `of` and `jacobian` are for functions.")
            if expression.shape != record.shape and not expression.size == variable.size == 1:
                raise ModelError(
                    f"{what} has shape {expression.shape}, but the variable has {record.shape}."
                    + (arguments.STAR_HINT if expression.shape == () else "")
                )
            self._check_orders(expression, beside=variable)
            record.operator = expression
        self._changed()
