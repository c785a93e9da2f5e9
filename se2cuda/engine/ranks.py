"""The processes that share the members of one problem."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from se2cuda._traffic import upload
from se2cuda.backends.recording import flush


class Ranks:
    """The processes that share a solve. With no group, that is this process alone."""

    def __init__(self, group: Any = None, shard: Any = None) -> None:
        """Join the group, if there is one. shard is this rank's input, as the caller gave it."""
        first = shard[0] if isinstance(shard, (list, tuple)) and shard else shard
        self.group, self.alone = group, group is None
        self._gpu = first.device if isinstance(first, Tensor) and first.is_cuda else None

    def sum(self, tensor: Tensor) -> Tensor:
        """Return the sum over the ranks.

        All get the same bits, so all take the same decisions from it.
        """
        if not self.alone:
            flush()
            tensor = tensor.contiguous()
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def max(self, tensor: Tensor) -> Tensor:
        if not self.alone:
            flush()
            tensor = tensor.contiguous()
            dist.all_reduce(tensor, dist.ReduceOp.MAX, self.group)
        return tensor

    def total(self, numbers: np.ndarray, device: torch.device) -> np.ndarray:
        """Return the sum over the ranks of numbers on the host.

        They travel by the device that the group serves.
        """
        return numbers if self.alone else self.sum(upload(numbers.copy(), device)).cpu().numpy()

    def most(self, count: int, device: torch.device) -> int:
        return count if self.alone else int(self.max(upload([count], device)))

    def gather(self, value: Any) -> list[Any]:
        if self.alone:
            return [value]
        values = [None] * dist.get_world_size(self.group)
        # NCCL sends objects by the current device, which is the first unless it is set.
        with contextlib.nullcontext() if self._gpu is None else torch.cuda.device(self._gpu):
            dist.all_gather_object(values, value, self.group)
        return values

    def together(self, work: Callable[[], Any]) -> Any:
        """Run the work. If it raises on any rank, all raise, so that none is left waiting."""
        result, error = None, None
        try:
            result = work()
        except Exception as raised:
            error = raised
        kinds = [k for k in (TypeError, ValueError, MemoryError) if isinstance(error, k)]
        reports = self.gather(error and ((*kinds, RuntimeError)[0], str(error)))
        try:
            if error:
                raise error
        finally:
            # Its traceback holds this frame. That cycle would keep the group's threads running
            # after the group is destroyed, and they can abort the process as Python exits.
            del error
        for rank, report in enumerate(reports):
            if report:
                raise report[0](f"on rank {rank}: {report[1]}")
        return result

    def agree(self, **settings: Any) -> None:
        everyone = self.gather(settings)
        for name in settings:
            values = [theirs[name] for theirs in everyone]
            if any(value != values[0] for value in values):
                raise ValueError(f"{name} must be the same on every rank, not {values}")
