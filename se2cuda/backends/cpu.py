"""The SIMD kernels."""

import os
from importlib import import_module
from typing import Any

import torch

from se2cuda.backends.native import NativeBackend
from se2cuda.backends.pose_operations import BestPairs


class CpuBackend(NativeBackend):
    def __init__(self) -> None:
        super().__init__(import_module("se2cuda._cpu"))
        self.instruction_sets: list[str] = self.module.instruction_sets()

    @property
    def instruction_set(self) -> str:
        return os.environ.get("SE2CUDA_ISA") or self.instruction_sets[0]

    def find_best_pairs(self, step: BestPairs) -> None:
        self.run([self.module.best_pairs(step)], step.output.device)

    def run(self, calls: list[Any], device: torch.device) -> None:
        self.module.run(calls, torch.get_num_threads())  # it reads SE2CUDA_ISA itself
