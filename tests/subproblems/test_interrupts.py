"""OSQP and SCS take Ctrl-C for themselves. Each test signals a child process that runs one."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

MODEL = """
import ctypes, os, signal, sys, threading, time, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import vimodel as vm
from vimodel.subproblems import solvers

name = sys.argv[1].removesuffix("-live")
if name == sys.argv[1]:
    solvers._LIVE.clear()
signal.signal(signal.SIGINT, signal.default_int_handler)

def handler():
    # The handler's address comes first in struct sigaction. Python's own record would be stale.
    action = (ctypes.c_void_p * 64)()
    ctypes.CDLL(None).sigaction(signal.SIGINT, None, action)
    return action[0]

def solve(iterations):
    vi = vm.VI()
    x = vi.variable("x", 20, lower=0)
    vi.operator(x, x - np.sqrt(np.arange(20.0)))
    vi.subject_to(np.random.default_rng(0).random((9, 20)) @ x <= 1)
    # With these the solver cannot stop before its last iteration.
    if name == "OSQP":
        options = {"max_iter": iterations, "check_termination": 0}
    else:
        options = {"max_iters": iterations, "eps_abs": 0.0, "eps_rel": 0.0}
    return vi.solve("projection", solver=name, solver_options=options, max_iter=2)

pythons = handler()
warnings.simplefilter("ignore", vm.ConvergenceWarning)
"""

INTERRUPT = """
def press():
    while handler() == pythons:
        time.sleep(0.001)
    time.sleep(0.05)
    os.kill(os.getpid(), signal.SIGINT)

threading.Thread(target=press, daemon=True).start()
try:
    solve(2_000_000_000)
except vm.Interrupted as interruption:
    print("ended as", interruption.result.status)
"""

THREADS = """
solve(100)
with ThreadPoolExecutor(3) as pool:
    list(pool.map(solve, [5_000, 10_000, 15_000] * 2))
print("handler kept:", handler() == pythons)
"""

catchers = pytest.mark.parametrize("path", ["OSQP-live", "OSQP", "SCS-live", "SCS"])


def output(script, path):
    command = [sys.executable, "-c", MODEL + script, path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


@catchers
def test_ctrl_c_inside_a_solver_interrupts_the_run(path):
    assert "ended as interrupted" in output(INTERRUPT, path)


@catchers
def test_ctrl_c_still_works_after_solves_in_threads(path):
    assert "handler kept: True" in output(THREADS, path)
