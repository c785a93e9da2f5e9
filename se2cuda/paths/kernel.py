"""The kernel of paths between walls."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import as_grid, as_tensor, as_walls, count, positive, real, warn_the_caller
from se2cuda._stored import State
from se2cuda._transforms import constant, is_transformed, undifferentiated, untraced
from se2cuda.geometry.hops import SLACK, HopCost
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.fused import LARGEST_WEIGHT
from se2cuda.kernels.learnable import may_change
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.probes import PINNING_CELL_COST
from se2cuda.paths.form import NAME, Paths
from se2cuda.paths.hops import Hops

DEFAULT_REACH = 5  # cells
GOOD_CELL_COST = 0.5  # of a hop by one cell, over eps, at which it spreads by a cell


@undifferentiated("the walls of a PathKernel")
def _as_walls(walls: Any) -> np.ndarray:
    return as_walls(walls).cpu().numpy()


class PathKernel(Kernel):
    """K[g, h] is the sum of exp(-cost / eps) over the paths from h to g, and 0 if there is none.

    A path is `steps` hops. With T steps, a hop costs T rho(move - drift / T)^2 for the half-angle
    distance rho, plus 1 / T of the mean running cost along it. Each hop is levelled, so that every
    cell sends out the same mass, and in the open the kernel is the `GibbsKernel`. `apply` and
    `log_apply` are differentiable once.

    Args:
        eps, metric, spacing, backend: as for `GibbsKernel`. eps / steps should be about two square
            cells; much less pins mass to the grid, and warns.
        steps: the hops in a path.
        reach: the length of the longest hop, by default five cells more than drift / steps. Time
            grows with its square.
        walls: true in the cells [H, W] that are blocked. A hop is barred if the segment between its
            two cell centres touches one, even at a corner.
        running_cost: the price of a unit of time in each cell, [H, W] or [N, H, W]. A hop pays for
            all that it crosses, and +inf bars it. A tensor that requires grad is read at each call,
            and convolutions and transport values are differentiable by it.
        forward_only: bar the hops that go backwards, for a car that cannot reverse.
        drift: the length that a whole path goes forwards for free, for those who keep walking.
    """

    _form: Paths
    _running_cost: Tensor | None = None
    _learned_cost: Tensor | None = None

    def __init__(
        self,
        eps: float,
        metric: Sequence[float] = (1.0, 1.0, 1.0),
        *,
        steps: int,
        reach: float | None = None,
        spacing: float = 1.0,
        walls: Any = None,
        running_cost: Any = None,
        forward_only: bool = False,
        drift: float = 0.0,
        backend: str = "auto",
    ) -> None:
        super().__init__(eps, metric, spacing, backend)
        steps, spacing = count(steps, "steps"), self._spacing
        self._drift = real(drift, "drift")
        if not 0 <= self._drift < math.inf:
            raise ValueError(f"drift must be finite and not negative, not {drift}")
        stride = self._drift / steps
        self._reach = (
            stride + DEFAULT_REACH * spacing if reach is None else positive(reach, "reach")
        )
        if self._reach <= stride:
            raise ValueError(f"reach={reach} must be over drift / steps = {stride:g}, the free hop")
        if self._reach * (1 + SLACK) < spacing:
            raise ValueError(
                f"reach={reach} is under one cell of {spacing:g}, so no hop could move"
            )
        self._steps, self._forward_only = steps, bool(forward_only)
        self._walls = None if walls is None else _as_walls(walls)
        if running_cost is not None:
            self._take_running_cost(as_tensor(running_cost, "running_cost"))
        self._make_form()
        if not (torch.compiler.is_compiling() or is_transformed()):
            self._present()  # which checks a learned running cost
        width = min(self._metric[:2]) * spacing
        if steps * width * width > PINNING_CELL_COST * self._eps:
            better = steps * width * width / GOOD_CELL_COST
            warn_the_caller(
                f"with eps={self._eps:g} and {steps} steps, a hop spreads by under half of a cell, "
                f"which pins mass to the grid; try eps={better:.3g}, or fewer steps"
            )

    def _take_running_cost(self, values: Tensor) -> None:
        walls = self._walls
        if values.dim() not in (2, 3) or not values.numel():
            raise ValueError(f"running_cost must be [H, W] or [N, H, W], not {list(values.shape)}")
        if walls is not None and walls.shape != values.shape[-2:]:
            raise ValueError(
                f"running_cost {list(values.shape)} and walls {list(walls.shape)} differ in size"
            )
        if may_change(values, ()):
            self._learned_cost = values
        else:
            self._running_cost = values.to("cpu", copy=True)

    def _make_form(self) -> None:
        spacing, steps = self._spacing, self._steps
        along, across, turn = (
            min(w * unit * math.sqrt(steps / self._eps), LARGEST_WEIGHT)
            for w, unit in zip(self._metric, (spacing, spacing, 1.0), strict=True)
        )
        cost = HopCost(
            along,
            across,
            turn,
            self._reach / spacing,
            self._forward_only,
            self._drift / (steps * spacing),
        )
        hops, fixed = Hops(cost, self._walls), self._running_cost
        values = self._learned_cost if fixed is None else fixed
        if values is None:
            self._form = Paths(hops, steps, None)
            return
        shape = torch.empty((1, *values.shape)[-3:], dtype=torch.float64, device="meta")
        self._form = Paths(hops, steps, shape)  # a learned cost is read at each call
        if fixed is not None:
            self._form = self._form.with_running_cost(self._over_eps(fixed))

    def _to_store(self) -> State:
        walls = self._form.hops.walls  # as a tensor, since `weights_only` takes no NumPy array
        return super()._to_store() | {"_walls": None if walls is None else torch.from_numpy(walls)}

    def _over_eps(self, values: Tensor) -> Tensor:
        return values.to("cpu").double().flatten() / self._eps

    @property
    def steps(self) -> int:
        return self._form.steps

    @property
    def reach(self) -> float:
        return self._reach

    @property
    def forward_only(self) -> bool:
        return self._form.hops.cost.forward_only

    @property
    def drift(self) -> float:
        return self._drift

    @untraced(NAME)
    def apply(self, f: Any) -> Tensor:
        """Return K f for a field [..., N, H, W] of any sign, in the time of two `log_apply`."""
        form, learned = self._present()
        return form.apply(as_grid(f, "f"), self._backend, False, learned)

    @untraced(NAME)
    def log_apply(self, f: Any, adjoint: bool = False) -> Tensor:
        """Return log(K exp f), right to rounding in each cell, and -inf where no mass arrives.

        With adjoint it is the transpose of K. A NaN or +inf gives NaN wherever it can reach.
        """
        form, learned = self._present()
        return form.log_apply(as_grid(f, "f"), self._backend, bool(adjoint), learned)

    def _present(self) -> tuple[Paths, Tensor | None]:
        """Return the form as it is now, and any running cost over eps that is learned."""
        if self._learned_cost is None:
            return self._form, None
        learned = self._over_eps(self._learned_cost)
        return self._form.with_running_cost(learned.detach()), learned

    def _operator(self) -> KernelOperator:
        operator = super()._operator()
        if self._learned_cost is None or self._is_supplied:
            return operator
        geometry = self._over_eps(self._learned_cost)
        return KernelOperator(self._form, self._eps, self._spacing, self._backend, geometry)

    def _tensors(self) -> dict[str, Tensor]:
        return {} if self._learned_cost is None else {"running_cost": self._learned_cost}

    def _fixed(self, name: str) -> "PathKernel":
        if self._learned_cost is None:
            return self
        fixed, values = copy.copy(self), constant(self._over_eps(self._learned_cost), name)
        fixed._form, fixed._learned_cost = self._form.with_running_cost(values), None
        fixed._running_cost = values.view(self._learned_cost.shape) * self._eps
        return fixed

    def __repr__(self) -> str:
        return (
            f"PathKernel({self.eps}, {self.metric}, steps={self.steps}, reach={self.reach}, "
            f"spacing={self.spacing}, forward_only={self.forward_only}, drift={self.drift}, "
            f"backend={self.backend!r})"
        )
