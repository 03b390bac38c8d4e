"""Functions that the sweep tests send to other processes, which must be able to import them."""

import os
from pathlib import Path

import cvxpy as cp


def operator_that_kills(x, a, fatal, marker):
    """x − a, but the process dies at a = fatal: only once, if there is a marker file to make."""
    if a == fatal and not (marker and Path(marker).exists()):
        if marker:
            Path(marker).touch()
        os._exit(1)
    return x - a


def shifted(x, a):
    return x - a


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


def operator_that_raises(x, a):
    if a == 2:
        raise Unpicklable("no", "data")
    return x - a


def compilations():
    """How many models this process has compiled since the last call."""
    from vimodel.compile.formulation import Formulation

    if not hasattr(Formulation, "built"):
        build = Formulation.__init__

        def counted(self, declaration):
            Formulation.built.append(1)
            build(self, declaration)

        Formulation.__init__, Formulation.built = counted, []
    count, Formulation.built = len(Formulation.built), []
    return count


def grown_with_colliding_ids(model, taken):
    """Add a variable and a parameter whose CVXPY ids the unpickled model uses already."""
    counter, x = cp.lin_ops.lin_utils.ID_COUNTER, model.variables["x"]
    before, counter.count = counter.count, x.id
    z = model.variable("z")
    b = cp.Parameter(value=5.0, id=taken)
    counter.count = before
    assert z.id == x.id
    model.operator(z, z - x - b)
    model.subject_to(x + z <= 7)
    solutions = [model.solve(), model.solve("extragradient", solver="SCS", tol=1e-5)]
    assert all(solution.solved for solution in solutions)
    return [(solution[x], solution[z]) for solution in solutions]


class Counted:
    """x − a, with 800 kB of ballast. Each process that unpickles it adds its number to a file."""

    def __init__(self, log):
        self.log, self.ballast = log, bytes(800_000)

    def __setstate__(self, state):
        vars(self).update(state)
        with self.log.open("a") as file:
            print(os.getpid(), file=file)

    def __call__(self, x, a):
        return x - a
