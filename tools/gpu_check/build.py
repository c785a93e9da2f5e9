"""Builds a copy of the package with CMake alone, so that nothing is installed or overwritten."""

import importlib.util
import shutil
import sys
import sysconfig
from pathlib import Path

from gpu_check.machine import ROOT, cores
from gpu_check.processes import Runner

LIMIT = 900  # seconds; it takes about 200 on one core


def folder_for(device: str) -> Path:
    """Return where to build. What is there from the last run is used again."""
    return ROOT / "build" / "gpu-check" / f"{device}-{sys.implementation.cache_tag}"


def build(runner: Runner, architectures: str, rehearses: bool) -> None:
    """Put se2cuda into the runner's package folder. If that fails, an installed one serves."""
    copy = runner.package / "se2cuda"
    shutil.rmtree(copy, ignore_errors=True)
    # Without its CUDA kernels the package still has Triton's.
    for cuda in ("AUTO", "OFF") if architectures else ("OFF",):
        fault = _compile(runner, cuda, architectures, rehearses)
        outcome = {"outcome": "failed", "reason": fault} if fault else {"outcome": "passed"}
        runner.results.add("test", stage=runner.name, name=f"SE2CUDA_CUDA={cuda}", **outcome)
        if not fault:
            shutil.copytree(ROOT / "se2cuda", copy, ignore=shutil.ignore_patterns("*.so"))
            shutil.copy2(ROOT / "_se2cuda_command.py", runner.package)
            for module in runner.build.glob("_*" + sysconfig.get_config_var("EXT_SUFFIX")):
                shutil.copy2(module, copy)
            return


def _compile(runner: Runner, cuda: str, architectures: str, rehearses: bool) -> str:
    """Return why the native modules could not be built, or an empty string if they were."""
    cmake, ninja = (shutil.which(x, path=runner.environment["PATH"]) for x in ("cmake", "ninja"))
    if not cmake or not importlib.util.find_spec("pybind11"):
        return "building needs the packages cmake and pybind11"
    settings = {
        "Python_EXECUTABLE": sys.executable,
        "pybind11_DIR": importlib.import_module("pybind11").get_cmake_dir(),
        "SE2CUDA_PYTHON": "ON",
        "SE2CUDA_CUDA": cuda,
        "SE2CUDA_TESTS": "ON",
    }
    configure = [cmake, "-S", str(ROOT), "-B", str(runner.build), *["-GNinja"] * bool(ninja)]
    configure += [f"-D{name}={value}" for name, value in settings.items()]
    make = [cmake, "--build", str(runner.build), "--parallel", str(cores()), "--target", "all"]
    for module in runner.build.glob("_cuda.*"):  # stale, if this build is to be without it
        module.unlink()
    for command in (configure, make + ["emulated_module"] * rehearses):
        if status := runner.run(command, TORCH_CUDA_ARCH_LIST=architectures):
            return f"CMake ended with status {status}; see log.txt"
    return ""
