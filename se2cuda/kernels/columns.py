"""Reads the entries of a kernel that has no formula, by applying it to single cells."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda._memory import require_memory

LogApply = Callable[[Tensor], Tensor]  # of a batch [cells, N, H, W]
COLUMNS_AT_ONCE = 16  # which bounds the temporaries of a user's code


@torch.no_grad()
def log_columns(log_apply: LogApply, cells: Tensor, like: Tensor) -> Tensor:
    """Return what each of these cells gives to all others, [cells, N H W], in logs."""
    grid = like.shape[-3:]
    require_memory("the costs of this kernel", 32 * len(cells) * grid.numel(), like.device)
    columns = like.new_full((len(cells), grid.numel()), -math.inf).scatter_(1, cells[:, None], 0)
    for some in columns.view(-1, *grid).split(COLUMNS_AT_ONCE):
        some.copy_(log_apply(some))
    return columns


def cost_matrix(log_apply: LogApply, *grid: int) -> Tensor:
    """Return -log K, as `Form.costs` does."""
    like = torch.empty(grid, dtype=torch.float64, device="cpu")
    cells = torch.arange(like.numel(), device="cpu")
    return log_columns(log_apply, cells, like).neg_().T.contiguous()


def mean_costs(adjoint: LogApply, logs: Tensor) -> Tensor:
    """Return `Form.mean_cost`, from one application of the adjoint for each cell with a weight."""
    flat = logs.reshape(-1, logs.shape[-3:].numel())
    cells = (flat > -math.inf).any(0).nonzero()[:, 0]
    rows = log_columns(adjoint, cells, logs)
    costs = rows.neg().nan_to_num_(posinf=0)
    means = [((rows + each[cells, None]).softmax(0) * costs).nansum(0) for each in flat]
    return torch.stack(means).view(logs.shape)
