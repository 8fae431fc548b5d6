"""Compiling our kernels is no one else's business."""

import errno
import os
import subprocess
import sys

import numba
from numba.core.caching import IndexDataCacheFile

from lifelines_iph.engine import compilation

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


def test_without_the_compiler_a_fit_says_why_it_cannot_run():
    script = "import lifelines_iph; lifelines_iph.PhaseTypeFitter(1).fit([1, 2, 3, 6])"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment)
    assert b"RuntimeError: lifelines_iph cannot run with NUMBA_DISABLE_JIT" in result.stderr


def new_kernel():
    def double(x):
        return 2 * x

    return compilation.kernel(double)


def test_a_kernel_runs_on_a_full_disk(tmp_path, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", no_space)
    assert new_kernel()(3) == 6


def test_a_damaged_cache_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    new_kernel()(3)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    kernels = [new_kernel() for _ in range(3)]
    assert [double(3) for double in kernels] == [6, 6, 6]
    assert kernels[-1].stats.cache_hits
