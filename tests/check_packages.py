"""Builds an sdist, builds a wheel from it, installs that, and runs it away from the checkout.

The build is isolated, so it has no torch to import. On Linux, auditwheel must accept the wheel. It
then runs with no program on its path, and so no compiler. With --git, it also installs from git.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
USE = """
import pathlib, sys, torch, se2cuda
home = pathlib.Path(se2cuda.__file__).parent
assert home.parent == pathlib.Path(sys.argv[1]), home
assert (home / "py.typed").exists() and (home.parent / "_se2cuda_command.py").exists()
assert se2cuda.describe_backend().startswith("cpu")
found = se2cuda.image_barycenter(torch.stack([torch.eye(9), torch.eye(9).flip(0)]))
assert abs(found.sum() - 1) < 1e-5 and (found - found.flip(0)).abs().sum() < 1e-2
"""


def check(source, target):
    python = sys.executable
    subprocess.run(
        [python, "-m", "pip", "install", "-q", "--no-deps", "-t", target, source], check=True
    )
    environment = {**os.environ, "PYTHONPATH": str(target), "PATH": ""}
    subprocess.run([python, "-c", USE, target], cwd=target.parent, env=environment, check=True)
    print(f"installed and ran {source}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        os.environ.setdefault("SE2CUDA_CUDA", "OFF")  # as on a machine without nvcc
        os.environ.setdefault("CMAKE_BUILD_TYPE", "None")  # optimising would double the time
        subprocess.run([sys.executable, "-m", "build", "-q", "-o", folder, ROOT], check=True)
        wheel = next(folder.glob("*.whl"))
        if sys.platform == "linux":
            repair = sys.executable, "-m", "auditwheel", "repair", "-w", folder / "portable", wheel
            subprocess.run(repair, check=True)
            wheel = next(folder.glob("portable/*linux_*.whl"))
        check(wheel, folder / "from_wheel")
        if "--git" in sys.argv:
            check(f"git+{ROOT.as_uri()}", folder / "from_git")
