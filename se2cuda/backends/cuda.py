"""The CUDA kernels."""

from importlib import import_module
from typing import Any

import torch

from se2cuda.backends.native import NativeBackend


class CudaBackend(NativeBackend):
    def __init__(self) -> None:
        try:
            super().__init__(import_module("se2cuda._cuda"))
        except ModuleNotFoundError as error:
            raise ImportError("it was not built; install se2cuda where nvcc is found") from error

    def call(self, operation: str, device: torch.device, *arguments: Any) -> None:
        # torch's allocator reuses a freed block only for later work on the same stream, so the
        # workspace may be dropped as soon as the launches are enqueued.
        workspaces = []

        def allocate(size: int) -> int:
            workspaces.append(torch.empty(size, dtype=torch.uint8, device=device))
            return workspaces[-1].data_ptr()

        getattr(self.module, operation)(*arguments, (*self.place(device), allocate))

    def place(self, device: torch.device) -> tuple[int, int]:
        """The device's index and its current stream. The module guards the device itself."""
        return device.index, torch.cuda.current_stream(device).cuda_stream
