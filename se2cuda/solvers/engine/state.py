"""The state of the scaling loop, and its half step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from dataclasses import field as default

import torch
from torch import Tensor

from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine.marginals import Constraint

MANY_MEMBERS = 128  # from here on, a look at each of them costs little beside its convolution


def fields_at_once(field_shape: torch.Size, device: torch.device) -> int:
    """Enough for a call's overhead not to count, and few enough to bound the temporaries."""
    cells = 1 << 19 if device.type == "cpu" else 1 << 25
    return max(cells // math.prod(field_shape), 1)


@dataclass
class Plans:
    """Plans diag(u) K diag(v), with the proximal step for either side.

    A problem has one plan for each member. If there are several problems, they are few enough to be
    handled at once.
    """

    operator: KernelOperator
    first: Constraint
    second: Constraint
    weights: Tensor  # [problems, members]: each member's share of the residual
    log_u: Tensor  # [problems, members, slices, H, W]
    log_v: Tensor
    ranks: Ranks = default(default_factory=Ranks)  # that hold the other members
    shortcut: Callable[[Tensor, Tensor], None] | None = None  # changes u and v before an iteration
    _own_error: Tensor | None = None  # of the second side, beyond that of its marginal

    def chunks(self) -> list[slice]:
        problems, members = self.weights.shape
        size = members if problems > 1 else fields_at_once(self.log_u.shape[2:], self.log_u.device)
        return [slice(start, start + size) for start in range(0, members or 1, size or 1)]

    def step(self, side: Constraint, depth: float, omega: Tensor) -> Tensor:
        """Rescale one side. Returns each plan's error on that side before the step."""
        own, other = (self.log_u, self.log_v) if side is self.first else (self.log_v, self.log_u)
        errors = [
            side.rescale(chunk, own[:, chunk], self._smoothed(other[:, chunk], depth), omega)
            for chunk in self.chunks()
        ]
        error = errors[0] if len(errors) == 1 else torch.cat(errors, 1)
        if side is self.second:
            self._own_error = side.finish(own, self.operator, depth)
        elif self._own_error is not None:
            error[..., :1] += self._own_error
        return error

    def mean(self, parts: Tensor) -> Tensor:
        """Of [..., problems, members, parts]: the sum over parts, averaged over members."""
        return self.ranks.sum((parts.sum(-1) * self.weights).sum(-1))

    def mass(self, depth: float) -> Tensor:
        """The mass of the plans that a stencil of this depth sees."""

        def marginal(chunk: slice) -> Tensor:
            log_mass = self._smoothed(self.log_v[:, chunk], depth).add_(self.log_u[:, chunk])
            return log_mass.clamp_min_(-60).exp_()  # exp is slow where it underflows

        return self._total(marginal)

    def aimed_mass(self) -> Tensor:
        """The mass that the first side asks for."""
        return self._total(self.first.marginal)

    def resolution(self) -> Tensor:
        """The error that rounding the log-scalings leaves in the marginals."""

        def size(chunk: slice) -> Tensor:
            u, v = (
                log[:, chunk].abs().nan_to_num_(posinf=0).mul_(side.marginal(chunk))
                for side, log in ((self.first, self.log_u), (self.second, self.log_v))
            )
            return u.add_(v)

        return (1 + self._total(size)) * (torch.finfo(self.log_u.dtype).eps / 4)

    def _smoothed(self, fields: Tensor, depth: float) -> Tensor:
        """Among many members a few outgrow any stencil. They alone then get the whole kernel."""
        smoothed = self.operator(fields, depth)
        if depth < math.inf and self.weights.shape[1] >= MANY_MEMBERS:
            short = smoothed.amin((2, 3, 4)) == -math.inf
            # If most fall short, the gap is left for the route to see.
            if 0 < int(short.sum()) <= max(short.numel() // 2, 1):
                smoothed[short] = self.operator(fields[short])
        return smoothed

    def _total(self, field: Callable[[slice], Tensor]) -> Tensor:
        return self.mean(torch.cat([field(chunk).sum((3, 4)) for chunk in self.chunks()], 1))
