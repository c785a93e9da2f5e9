"""Builds the native modules with CMake. Metadata is in pyproject.toml."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent


class CMakeBuild(build_ext):
    def build_extensions(self) -> None:
        # An editable install builds in the checkout, so that the next build is incremental.
        editable = self.editable_mode or self.inplace
        build = ROOT / "build" / "editable" if editable else Path(self.build_temp).resolve()
        configure = ["cmake", "-S", str(ROOT), "-B", str(build)]
        configure += [f"-DPython_EXECUTABLE={sys.executable}"]
        configure += [f"-Dpybind11_DIR={pybind11.get_cmake_dir()}"]
        configure += [f"-DSE2CUDA_CUDA={os.environ.get('SE2CUDA_CUDA') or 'AUTO'}"]
        configure += ["-DSE2CUDA_PYTHON=ON", f"-DSE2CUDA_TESTS={editable}"]
        if ninja := shutil.which("ninja"):
            configure += ["-GNinja", f"-DCMAKE_MAKE_PROGRAM={ninja}"]
        jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL") or str(os.cpu_count() or 1)
        for module in build.glob("_cuda.*"):  # stale, if this build is to be without it
            module.unlink()
        subprocess.run(configure, check=True)
        subprocess.run(["cmake", "--build", str(build), "--parallel", jobs], check=True)

        for extension in self.extensions:
            target = Path(self.get_ext_fullpath(extension.name))
            target.parent.mkdir(parents=True, exist_ok=True)
            if not extension.optional or (build / target.name).exists():
                shutil.copy2(build / target.name, target)


setup(
    ext_modules=[Extension("se2cuda._cpu", []), Extension("se2cuda._cuda", [], optional=True)],
    cmdclass={"build_ext": CMakeBuild},
)
