"""A backend on one of the compiled modules: allocate the output, then bind the call."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from se2cuda.backends.interface import UNPRUNED, Backend, Lines, Pruning
from se2cuda.backends.operations import Operation
from se2cuda.backends.recording import scratch, submit
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.geometry.table import CostTable


def grid_of(field: Tensor) -> tuple[int, ...]:
    return (field.itemsize, *field.shape)


def _bank_shape(shape: Sequence[int]) -> tuple[int, ...]:
    return (shape[0], *shape[2:])


class NativeBackend(Backend, ABC):
    def __init__(self, module: ModuleType) -> None:
        self.module = module

    @abstractmethod
    def run(self, calls: list[Any], device: torch.device) -> None:
        """Make calls of the module, adding what it needs to know of the device."""

    def tables(
        self, field: Tensor, cost: HalfAngle, depth: float, in_logs: bool, rough: bool
    ) -> Tensor | None:
        """Return the kernel's tables, or None if the native module keeps them itself."""
        return None

    def apply(self, field: Tensor, cost: HalfAngle, depth: float) -> Tensor:
        return self._smooth(field, cost, depth, False, UNPRUNED)

    def log_apply(
        self, field: Tensor, cost: HalfAngle, depth: float, pruning: Pruning = UNPRUNED
    ) -> Tensor:
        return self._smooth(field, cost, depth, True, pruning)

    def table_log_apply(self, field: Tensor, table: CostTable) -> Tensor:
        sizes = grid_of(field), table.costs.shape[1], table.steepest
        arrays = table.costs, table.floors, field, scratch(field, field.shape)
        return self._call("table_log_apply", sizes, *arrays)

    def line_pass(self, field: Tensor, lines: Lines, depth: float, in_logs: bool) -> Tensor:
        output = scratch(field, (*field.shape[:2], field.shape[3], lines.outputs))
        return self._call("line_pass", (grid_of(field), lines, in_logs, depth), field, output)

    def convolve(self, field: Tensor, bank: Tensor) -> Tensor:
        return self._bank("convolve", bank.shape, bank, field, scratch(field, field.shape))

    def bank_gradient(self, field: Tensor, cotangent: Tensor, shape: tuple[int, ...]) -> Tensor:
        return self._bank("bank_gradient", shape, field, cotangent, field.new_empty(shape))

    def min_plus(self, field: Tensor, bank: Tensor, dilate: bool, winners: Tensor | None) -> Tensor:
        sizes = grid_of(field), _bank_shape(bank.shape), dilate
        return self._call("min_plus", sizes, bank, field, winners, torch.empty_like(field))

    def min_plus_input_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        gradient = torch.empty_like(cotangent)
        return self._bank("min_plus_input_gradient", shape, winners, cotangent, gradient)

    def min_plus_bank_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        gradient = cotangent.new_empty(shape)
        return self._bank("min_plus_bank_gradient", shape, winners, cotangent, gradient)

    def perform(self, operation: Operation) -> None:
        submit(self.run, self.module.bind(operation), operation, operation.output.device)

    def _smooth(
        self, field: Tensor, cost: HalfAngle, depth: float, in_logs: bool, pruning: Pruning
    ) -> Tensor:
        cut, loosest, log_masses, lists, searches, rough, resting = pruning
        words = 0 if lists is None else lists.shape[-1]
        flags = 0 if resting is None else resting.shape[0]
        kernel, output = (cost, depth, in_logs, rough), scratch(field, field.shape)
        arrays = resting, log_masses, lists, self.tables(field, *kernel), field, output
        sizes = grid_of(field), *kernel, cut, loosest, words, searches, flags
        submit(self.run, self.module.smooth(*sizes, *arrays), arrays, output.device)
        return output

    def _bank(
        self, operation: str, shape: Sequence[int], first: Tensor, field: Tensor, output: Tensor
    ) -> Tensor:
        return self._call(operation, (grid_of(field), _bank_shape(shape)), first, field, output)

    def _call(self, operation: str, sizes: tuple[Any, ...], *arrays: Tensor | None) -> Tensor:
        """Launch a native operation on these arrays, and return the last, its output."""
        output = arrays[-1]
        assert output is not None
        submit(self.run, getattr(self.module, operation)(*sizes, *arrays), arrays, output.device)
        return output
