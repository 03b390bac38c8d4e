"""The methods by name, and which of them can take a model."""

from typing import Any

import numpy as np

from vimodel.compile.instance import Instance
from vimodel.compile.source import formulation_of
from vimodel.concave.market import has_concave_costs
from vimodel.errors import MethodError, ModelError
from vimodel.methods.accelerated import AcceleratedExtragradient
from vimodel.methods.adaptive_extragradient import AdaptiveExtragradient
from vimodel.methods.anchored import Anchored
from vimodel.methods.best_response import BestResponse
from vimodel.methods.branch_and_bound import BranchAndBound
from vimodel.methods.dc_proximal import DCProximal
from vimodel.methods.extragradient import Extragradient
from vimodel.methods.forward_backward_forward import ForwardBackwardForward
from vimodel.methods.forward_reflected import ForwardReflected
from vimodel.methods.gap_penalty import GapPenalty
from vimodel.methods.golden_ratio import GoldenRatio
from vimodel.methods.josephy_newton import JosephyNewton, Potential
from vimodel.methods.method import Method
from vimodel.methods.newton import Newton
from vimodel.methods.optimistic import Optimistic
from vimodel.methods.projection import Projection
from vimodel.methods.reflected import Reflected
from vimodel.methods.splitting import Splitting
from vimodel.methods.tabulated_response import TabulatedResponse
from vimodel.presentation.spelling import nearest

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Newton(),
        Projection(),
        Extragradient(),
        AdaptiveExtragradient(),
        Splitting(),
        GapPenalty(),
        BestResponse(),
        Optimistic(),
        ForwardBackwardForward(),
        ForwardReflected(),
        Reflected(),
        GoldenRatio(),
        Anchored(),
        BranchAndBound(),
        DCProximal(),
        AcceleratedExtragradient(),
        Potential(),
        JosephyNewton(),
    )
}


def available(model: Any) -> list[str]:
    """The names of the methods that can take this model, at its parameters' current values.

    >>> import vimodel as vm
    >>> vi = vm.VI()
    >>> x = vi.variable("x", lower=0)
    >>> vi.operator(x, x - 1)
    >>> "newton" in vm.methods.available(vi), "best-response" in vm.methods.available(vi)
    (True, False)
    """
    formulation = formulation_of(model)
    with formulation.lock, np.errstate(all="ignore"):
        return able(Instance(formulation))


def able(instance: Instance) -> list[str]:
    return [name for name, method in METHODS.items() if method._objection(instance) is None]


class _Name(str):
    """A method's name, which ``solve`` takes for the object itself. A copy is the plain name."""

    method: Method

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def name_of(method: Method) -> str:
    """What a solution calls the method. It stands for a user's class or settings too."""
    if isinstance(method, TabulatedResponse) or METHODS.get(method.name) == method:
        return method.name
    name = _Name(method.name)
    name.method = method
    return name


def resolve(method: Any) -> Method | None:
    """The settings object for a name; None stands for "auto"."""
    if isinstance(method, Method):
        return method
    if isinstance(method, _Name):
        return method.method
    if isinstance(method, type) and issubclass(method, Method):
        raise ModelError(f"method must be an object, not a class: write {method.__name__}().")
    if not isinstance(method, str):
        raise ModelError(f"method must be a name or a vm.methods.Method, not {method!r}.")
    names = ["auto", *METHODS]
    if method not in names:
        raise MethodError(
            f"There is no method '{method}'.{nearest(method.lower(), names)} "
            f"The methods are {', '.join(names)}."
        )
    return METHODS.get(method)


def specialized(method: Method, instance: Instance, solver: str | None) -> Method:
    """The method, or a faster form of it for this model."""
    if method == BestResponse() and solver is None and has_concave_costs(instance):
        return TabulatedResponse()
    return method


def require_able(method: Method, instance: Instance, solver: str | None) -> None:
    """Refuse a method that cannot take the model or the solver, and name those that can."""
    reason = method._objection(instance)
    if reason is None and solver is not None and not method._uses_solver:
        reason = (
            f"it has no conic subproblems to give to {solver}; leave out solver and solver_options"
        )
    if reason is not None:
        others = [name for name in able(instance) if solver is None or METHODS[name]._uses_solver]
        hint = (
            f"These methods can: {', '.join(others)}."
            if others
            else "Try solve() with no settings."
        )
        raise MethodError(f"The method '{method.name}' cannot take this model: {reason}. {hint}")
