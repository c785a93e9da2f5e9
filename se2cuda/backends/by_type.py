"""One backend for float32 and another for float64, for a device where one fails in a type."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from se2cuda.backends.interface import Backend, Rescaling


class ByType:
    """In place of a backend there may be the error to raise."""

    def __init__(self, backends: dict[torch.dtype, Backend | Exception]) -> None:
        self.backends = backends

    def __getattr__(self, name: str) -> Callable[..., Tensor]:
        if name not in vars(Backend) or name.startswith("_"):
            raise AttributeError(name)

        def call(*arguments: Any) -> Tensor:
            operands = arguments[0] if isinstance(arguments[0], Rescaling) else arguments
            backend = self.backends[next(x.dtype for x in operands if x.is_floating_point())]
            if isinstance(backend, Exception):
                raise RuntimeError(str(backend)) from backend
            found: Tensor = getattr(backend, name)(*arguments)
            return found

        return call
