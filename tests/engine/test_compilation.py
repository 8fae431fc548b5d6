"""Compiling our kernels is no one else's business."""

import subprocess
import sys

NEIGHBOUR = """
import os, threading, warnings
import formulaic, joblib, lifelines, matplotlib, numba, numpy, pandas
from numba.experimental import jitclass

def state():
    settings = dict(dict.items(matplotlib.rcParams)), numpy.geterr(), numpy.get_printoptions()
    return dict(os.environ), list(warnings.filters), threading.active_count(), settings

before = state()
import lifelines_iph
assert state() == before

@jitclass([("x", numba.float64)])
class Point:
    def __init__(self, x):
        self.x = x

assert Point(1.0).x == 1.0
space = {}
exec("def f(x): return x + 1", space)  # a function with no module
assert numba.njit(space["f"])(1) == 2
"""


def test_importing_the_package_leaves_the_process_as_it_was():
    result = subprocess.run([sys.executable, "-c", NEIGHBOUR], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
