"""The CUDA kernels."""

from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from se2cuda._traffic import Resident
from se2cuda.backends.interface import KEPT_TABLES
from se2cuda.backends.native import NativeBackend, grid_of
from se2cuda.geometry.half_angle import HalfAngle

LEAST_DRIVERS = {11: 450, 12: 525, 13: 580}  # on Linux, for each major release of CUDA


def version_name(version: int) -> str:
    return f"CUDA {version // 1000}.{version % 1000 // 10}"


def check_driver(built: int, driver: int) -> None:
    """Raise if the driver is too old for our module.

    It may still suit torch, which brings its own CUDA.
    """
    if 0 < driver // 1000 < built // 1000:
        least = LEAST_DRIVERS.get(built // 1000)
        newer = f"{least} or later" if least else "the latest"
        raise ImportError(
            f"it was built with {version_name(built)}, but the driver runs only up to "
            f"{version_name(driver)}. Update the driver to {newer}, or install se2cuda again with "
            f"CUDACXX set to an nvcc of CUDA {driver // 1000}"
        )


class CudaBackend(NativeBackend):
    def __init__(self, module: ModuleType | None = None) -> None:
        try:
            super().__init__(module or import_module("se2cuda._cuda"))
        except ModuleNotFoundError as error:
            raise ImportError("it was not built; install se2cuda where nvcc is found") from error
        check_driver(*self.module.versions())
        self._tables: Resident[Tensor] = Resident(KEPT_TABLES)

    def run(self, calls: list[Any], device: torch.device) -> None:
        # torch's allocator reuses a freed block only for later work on the same stream, so the
        # workspace may be dropped as soon as the launches are enqueued.
        self._in_workspace(calls, device)

    def tables(
        self, field: Tensor, cost: HalfAngle, depth: float, in_logs: bool, rough: bool
    ) -> Tensor:
        sizes, device = (grid_of(field), cost, depth, in_logs, rough), field.device
        return self._tables.get(
            sizes, device, lambda: self._in_workspace([self.module.write_tables(*sizes)], device)[0]
        )

    def _in_workspace(self, calls: list[Any], device: torch.device) -> list[Tensor]:
        """Run the calls, and return the workspace that they took, if any."""
        workspaces = []

        def allocate(size: int) -> Tensor:
            workspaces.append(torch.empty(size, dtype=torch.uint8, device=device))
            return workspaces[-1]

        self.module.run(calls, *self.place(device), allocate)
        return workspaces

    def place(self, device: torch.device) -> tuple[int, int]:
        """Return the device's index and its current stream. The module guards the device itself."""
        return device.index, torch.cuda.current_stream(device).cuda_stream
