"""Numba with its compiler turned off. Under emulation, importing the real one costs each controller 10 s."""

import sys
from types import SimpleNamespace

config = SimpleNamespace(CACHE_DIR="")


def njit(*_, **options):
    return lambda function: function


sys.modules["numba.extending"] = SimpleNamespace(register_jitable=njit, intrinsic=njit, overload=njit)
