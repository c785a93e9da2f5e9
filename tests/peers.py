"""Loads LieTorch's plain PyTorch layers from its wheel, which `make test` downloads.

The package itself asks for another Python and torch, and its native library may not load.
"""

import functools
import sys
import types
from importlib import import_module
from pathlib import Path

import pytest


@functools.cache
def lietorch_m2():
    wheels = sorted(Path(sys.prefix, "peers").glob("lietorch-*.whl"))
    if not wheels:
        pytest.skip("LieTorch's wheel is not downloaded")
    for name in ("lietorch", "lietorch.nn"):  # empty packages, so that their __init__ does not run
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(wheels[0].joinpath(*name.split(".")))]
    return import_module("lietorch.nn.m2")
