"""Values of parameters for one call alone."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from vimodel.compile.formulation import Formulation
from vimodel.compile.parameters import accepted, assigned, called_back, overridden
from vimodel.compile.user_data import fitted
from vimodel.declaration.records import Parameter
from vimodel.errors import ModelError
from vimodel.labels.index_sets import counted_axis, is_pandas
from vimodel.labels.usage import axes_in_use
from vimodel.numerics.arrays import Floats
from vimodel.presentation.notation import brief
from vimodel.presentation.spelling import nearest


def named_parameter(parameters: Sequence[Parameter], name: str) -> Parameter:
    """The one parameter with this name."""
    names = [parameter.name() for parameter in parameters]
    if names.count(name) != 1:
        count = "several parameters" if name in names else "no parameter"
        raise ModelError(
            f"The model has {count} named '{name}'. Its parameters: {', '.join(names) or 'none'}."
            + nearest(name, names) * (name not in names)
        )
    return parameters[names.index(name)]


def settings_of(formulation: Formulation, given: Any) -> list[tuple[Parameter, Floats]]:
    """Each parameter that ``given`` has by object or by name, with its value as an array."""
    if not isinstance(given, Mapping):
        raise ModelError(
            f"parameters must map parameters to values, as in {{tax: 30}}, not {brief(given)}."
        )
    settings: dict[int, tuple[Parameter, Floats]] = {}
    for key, value in given.items():
        parameter = named_parameter(formulation.parameters, key) if isinstance(key, str) else key
        _require_settable(formulation, parameter)
        if id(parameter) in settings:
            raise ModelError(f"The parameter '{parameter.name()}' is given twice.")
        settings[id(parameter)] = parameter, _value(formulation, parameter, value)
    return list(settings.values())


@contextmanager
def scenario(formulation: Formulation, given: Any, observed: bool) -> Iterator[None]:
    """Give parameters other values in this thread, while it holds the model's lock.

    The parameters themselves are set only if a user's function could read them: a function
    operator, or one by which the run is ``observed``.
    """
    if given is None:
        yield
        return
    settings = []
    for parameter, value in settings_of(formulation, given):
        try:
            settings.append((parameter, accepted(parameter, value)))
        except ValueError as error:
            raise ModelError(f"'{parameter.name()}' refuses its value: {error}") from None
    derived = [q for q in formulation.parameters if isinstance(q, cp.CallbackParam)]
    following = zip(derived, called_back(derived, settings) if derived else [], strict=True)
    visible = settings if observed or formulation.callbacks else []
    with overridden([*settings, *following]), assigned(visible):
        yield


def _require_settable(formulation: Formulation, parameter: Any) -> None:
    if not isinstance(parameter, cp.Parameter):
        raise ModelError(
            f"The keys of parameters must be cp.Parameters or their names; {brief(parameter)} is "
            "neither."
        )
    subject = f"The parameter '{parameter.name()}'"
    if parameter.attributes["sparsity"]:
        raise ModelError(f"{subject} is sparse; set its .value_sparse, or give a factor of it.")
    if isinstance(parameter, cp.CallbackParam):
        raise ModelError(f"{subject} follows its callback; give the parameters that it reads.")
    # Any parameter may be one that a CallbackParam reads.
    if not any(q is parameter or isinstance(q, cp.CallbackParam) for q in formulation.parameters):
        raise ModelError(
            f"{subject} is not in this model. If a function operator reads it, list it in that "
            "operator's `of`."
        )


def _value(formulation: Formulation, parameter: Parameter, value: Any) -> Floats:
    """One number for all the entries, an array of the parameter's shape, or a table by label."""
    what, shape = f"the value of '{parameter.name()}'", parameter.shape
    axes = axes_in_use(formulation.declaration, parameter) if is_pandas(value) else None
    array = fitted(value, axes or tuple(map(counted_axis, shape)), what)
    if not is_pandas(value) and np.size(value) != 1 and np.shape(value) != shape:
        raise ModelError(f"'{parameter.name()}' has shape {shape}, not {np.shape(value)}.")
    return np.array(array)
