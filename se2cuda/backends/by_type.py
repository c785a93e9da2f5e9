"""One backend for float32 and another for float64, for a device where one fails in a type."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from se2cuda.backends.interface import Backend


class ByType:
    """A backend for each type of tensor, or else the error to raise for that type."""

    def __init__(self, backends: dict[torch.dtype, Backend | Exception]) -> None:
        self.backends = backends

    def reusing_memory(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()  # only a GPU has two backends

    def __getattr__(self, name: str) -> Callable[..., Tensor]:
        if name not in vars(Backend) or name.startswith("_"):
            raise AttributeError(name)

        def call(*arguments: Any) -> Tensor:
            operands = arguments[0] if isinstance(arguments[0], tuple) else arguments
            fields = (x for x in operands if isinstance(x, Tensor) and x.is_floating_point())
            backend = self.backends[next(fields).dtype]
            if isinstance(backend, Exception):
                raise RuntimeError(str(backend)) from backend
            found: Tensor = getattr(backend, name)(*arguments)
            return found

        return call
