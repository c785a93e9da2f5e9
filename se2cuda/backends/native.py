"""A backend on one of the compiled modules: allocate the output, then pass addresses."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from se2cuda.backends.interface import Lines, Rescaling
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.geometry.table import CostTable


def _grid(field: Tensor) -> tuple[int, ...]:
    return (field.element_size(), *field.shape)


def _bank_shape(shape: Sequence[int]) -> tuple[int, ...]:
    return (shape[0], *shape[2:])


def _addresses(*arrays: Tensor | None) -> list[int]:
    return [0 if array is None else array.data_ptr() for array in arrays]


class NativeBackend(ABC):
    def __init__(self, module: ModuleType) -> None:
        self.module = module

    @abstractmethod
    def call(self, operation: str, device: torch.device, *arguments: Any) -> None:
        """Run a function of the module, adding what it needs to know of the device."""

    def apply(self, field: Tensor, cost: HalfAngle, depth: float) -> Tensor:
        return self._gibbs("apply", field, cost, depth)

    def log_apply(self, field: Tensor, cost: HalfAngle, depth: float) -> Tensor:
        return self._gibbs("log_apply", field, cost, depth)

    def table_log_apply(self, field: Tensor, table: CostTable) -> Tensor:
        output = torch.empty_like(field)
        addresses = _addresses(table.costs, table.floors, field, output)
        self.call(
            "table_log_apply",
            field.device,
            _grid(field),
            table.costs.shape[1],
            table.steepest,
            addresses,
        )
        return output

    def line_pass(self, field: Tensor, lines: Lines, depth: float, in_logs: bool) -> Tensor:
        output = field.new_empty(*field.shape[:2], field.shape[3], lines.outputs)
        addresses = field.data_ptr(), output.data_ptr()
        self.call("line_pass", field.device, _grid(field), lines, in_logs, depth, *addresses)
        return output

    def convolve(self, field: Tensor, bank: Tensor) -> Tensor:
        output = torch.empty_like(field)
        self._bank("convolve", bank.shape, bank, field, output)
        return output

    def bank_gradient(self, field: Tensor, cotangent: Tensor, shape: tuple[int, ...]) -> Tensor:
        gradient = field.new_empty(shape)
        self._bank("bank_gradient", shape, field, cotangent, gradient)
        return gradient

    def min_plus(self, field: Tensor, bank: Tensor, dilate: bool, winners: Tensor | None) -> Tensor:
        output = torch.empty_like(field)
        addresses = _addresses(bank, field, output, winners)
        self.call(
            "min_plus", field.device, _grid(field), _bank_shape(bank.shape), dilate, *addresses
        )
        return output

    def min_plus_input_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        gradient = torch.empty_like(cotangent)
        self._bank("min_plus_input_gradient", shape, winners, cotangent, gradient)
        return gradient

    def min_plus_bank_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        gradient = cotangent.new_empty(shape)
        self._bank("min_plus_bank_gradient", shape, winners, cotangent, gradient)
        return gradient

    def rescale(self, step: Rescaling) -> Tensor:
        error = step.new_error()
        addresses = _addresses(*step[:3], step.factor, step.mean_weights, step.omega, error)
        self.call(
            "rescale", error.device, _grid(step.log_scaling), step.target_strides(), addresses
        )
        return error

    def _gibbs(self, operation: str, field: Tensor, cost: HalfAngle, depth: float) -> Tensor:
        output = torch.empty_like(field)
        self.call(
            operation, field.device, _grid(field), cost, depth, field.data_ptr(), output.data_ptr()
        )
        return output

    def _bank(
        self, operation: str, shape: Sequence[int], first: Tensor, field: Tensor, output: Tensor
    ) -> None:
        addresses = _addresses(first, field, output)
        self.call(operation, field.device, _grid(field), _bank_shape(shape), *addresses)
