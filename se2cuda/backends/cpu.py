"""The SIMD kernels."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from se2cuda.backends.native import NativeBackend
from se2cuda.backends.pose_operations import BestPairs
from se2cuda.backends.recording import allocating_by


class CpuBackend(NativeBackend):
    def __init__(self) -> None:
        super().__init__(import_module("se2cuda._cpu"))
        self.instruction_sets: list[str] = self.module.instruction_sets()
        self._memory = self.module.memory

    @property
    def instruction_set(self) -> str:
        return os.environ.get("SE2CUDA_ISA") or self.instruction_sets[0]

    def find_best_pairs(self, step: BestPairs) -> None:
        self.run([self.module.best_pairs(step)], step.output.device)

    def run(self, calls: list[Any], device: torch.device) -> None:
        self.module.run(calls, torch.get_num_threads())  # it reads SE2CUDA_ISA itself

    @contextlib.contextmanager
    def reusing_memory(self) -> Iterator[None]:
        self._memory.start_reusing_pages()
        try:
            with allocating_by(self._empty):
                yield
        finally:
            self._memory.stop_reusing_pages()

    def _empty(self, like: Tensor, shape: Sequence[int]) -> Tensor:
        if (size := math.prod(shape) * like.itemsize) < self._memory.large_array or not like.is_cpu:
            return like.new_empty(shape)
        return torch.frombuffer(self._memory.Pages(size), dtype=like.dtype).view(shape)
