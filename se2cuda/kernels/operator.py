"""A kernel as the solvers see it: a form with its eps and spacing, at the time of a call."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from se2cuda import backends, ops
from se2cuda._stored import State, named
from se2cuda.backends.interface import UNPRUNED, Pruning
from se2cuda.kernels.fused import LARGEST_WEIGHT, Fused, mean_part
from se2cuda.kernels.protocol import Form, ScalableForm, Traits, WalledForm, Walls
from se2cuda.kernels.separable import Separable
from se2cuda.kernels.supplied import Supplied
from se2cuda.kernels.tabulated import BY_TOKEN, Tabulated
from se2cuda.kernels.window import Window

# How it passes through a torch operator, which takes no objects.
SCHEMA = "Tensor? geometry, float[] numbers, str table, str backend"
VOLUME = "volume"  # in the place of a table's token
REMEDY = "give it a parametrization, or learn its logarithm"


class KernelOperator(NamedTuple):
    """Applies K in the log domain to fields [..., slices, H, W], once it is bound to a grid."""

    form: Form
    eps: float
    spacing: float
    backend: str
    # If it is learned, eps and the three weights of a fused form, or the running cost over eps of
    # paths. It is float64 on the CPU, and `bound` reads it.
    geometry: Tensor | None = None
    orientations: int = 0  # a folded field has half as many slices

    def arguments(self) -> tuple[Any, ...]:
        """Return it as the arguments in `SCHEMA`."""
        form, numbers = self.form, [self.eps, self.spacing]
        if isinstance(form, Fused):
            return self.geometry, [*numbers, form.along, form.across, form.turn], "", self.backend
        if isinstance(form, Separable):
            return None, [*numbers, form.deep, form.down, form.across], VOLUME, self.backend
        return self.geometry, numbers, cast(Any, form).token, self.backend

    @classmethod
    def of(
        cls, geometry: Tensor | None, numbers: list[float], table: str, backend: str
    ) -> "KernelOperator":
        """Return the operator that gave these `arguments`."""
        if table == VOLUME:
            return cls(Separable(*numbers[2:]), numbers[0], numbers[1], backend)
        if table and table not in BY_TOKEN:
            raise NotImplementedError(
                "running a traced solve without its tabulated kernel is not supported; keep that "
                "kernel alive, in the same process"
            )
        form = BY_TOKEN[table] if table else Fused(*numbers[2:])
        return cls(form, numbers[0], numbers[1], backend, geometry)

    @classmethod
    def restored(cls, descriptions: list[State]) -> list["KernelOperator"]:
        """Return the operators that `_stored.described` has described."""
        hops: dict[int, Any] = {}

        def form_of(form: State) -> Form:
            if "half_angle" in form:
                return Fused(*form["half_angle"])
            if VOLUME in form:
                return Separable(*form[VOLUME])
            if "hop" in form:
                return cast(Form, named("paths.form.Paths").restored(form, hops))
            if not form["is_tabulated"]:
                return Supplied(form["kernel"])
            # A kernel that holds this result is not yet restored itself.
            return vars(form["kernel"]).get("_form") or Tabulated(form["kernel"]._costs)

        return [cls(**each)._replace(form=form_of(each["form"])) for each in descriptions]

    def bound(self, orientations: int) -> "KernelOperator":
        """Return it for a grid with this many orientations, with what is learned as numbers."""
        form, eps = self.form, self.eps
        if self.geometry is not None and form.traits(orientations).walled:
            form = self.walled.with_running_cost(self.geometry.detach())
        elif self.geometry is not None:
            eps, *weights = (number.item() for number in self.geometry.detach().cpu())
            if not 0 < eps < math.inf:
                raise ValueError(f"eps must be positive and finite, not {eps}; {REMEDY}")
            if faulty := [k for k, weight in enumerate(weights) if not 0 < weight < math.inf]:
                raise ValueError(f"metric[{faulty[0]}] must be positive and finite; {REMEDY}")
            form = Fused._make(min(weight, LARGEST_WEIGHT) for weight in weights)
        return KernelOperator(form, eps, self.spacing, self.backend, None, orientations)

    def inside(self, window: Window) -> "KernelOperator":
        """Return a bound operator for the cells of a window alone. Only paths have such windows."""
        return self if window.is_whole else self._replace(form=self.walled.inside(window))

    @property
    def walled(self) -> WalledForm:
        return cast(WalledForm, self.form)

    @property
    def walls(self) -> Walls | None:
        """What checks that mass can get where it must, if anything may keep it from there."""
        return self.walled.walls(self.spacing, self.backend) if self.traits.walled else None

    @property
    def traits(self) -> Traits:
        return self.form.traits(self.orientations)

    @property
    def lengths(self) -> tuple[float, ...]:
        """The sides of a cell, along the last two axes, or the three of a volume."""
        if isinstance(self.form, Separable):
            return tuple(weight * math.sqrt(self.eps) for weight in self.form)
        return self.spacing, self.spacing

    @property
    def cell_volume(self) -> float:
        if isinstance(self.form, Separable):
            return math.prod(self.lengths[self.orientations == 1 :])
        return self.spacing**2 * (2 * math.pi / self.orientations if self.orientations > 1 else 1)

    def __call__(
        self,
        log_field: Tensor,
        depth: float = math.inf,
        pruning: Pruning = UNPRUNED,
        *,
        adjoint: bool = False,
    ) -> Tensor:
        """Return log(K exp log_field). A finite depth takes a stencil; see `Backend.log_apply`."""
        backend, fields = backends.load(self.backend, log_field.device), ops.as_batch(log_field)
        found = self.form.convolve(fields, self.orientations, backend, depth, pruning, adjoint)
        return found.view(log_field.shape)

    def reached(self, cells: Tensor, *, adjoint: bool = False) -> Tensor:
        """Return the cells that mass can move to from the true ones, or with adjoint, come from."""
        logs = torch.zeros_like(cells, dtype=torch.float32).masked_fill_(~cells, -math.inf)
        return self(logs, adjoint=adjoint) > -math.inf

    def averager(self, log_weights: Tensor, *, adjoint: bool = False) -> Callable[[Tensor], Tensor]:
        """Return a function that averages a field under the weights K exp(log_weights)."""

        def convolve(log_field: Tensor) -> Tensor:
            return self(log_field, adjoint=adjoint)

        normaliser = convolve(log_weights).neg_()
        normaliser.masked_fill_(normaliser == math.inf, -math.inf)  # where nothing arrives, it is 0
        return lambda field: ops.signed_transport(convolve, field, normaliser, log_weights)

    def mean_cost(self, log_weights: Tensor) -> Tensor:
        """Return each cell's mean cost under the weights K^T exp(log_weights), in float64."""
        logs = log_weights.double()
        if not logs.numel():
            return logs
        logs = logs - logs.amax((-3, -2, -1), keepdim=True)
        return self.eps * self.form.mean_cost(logs, self.backend)

    def weight_gradients(self, log_weights: Tensor, cotangent: Tensor) -> Tensor:
        """Return the gradients [..., 3] of <cotangent, log K exp(log_weights)> by a fused form."""
        form, logs = self.form, log_weights.double()
        assert isinstance(form, Fused)
        if not logs.numel():
            return logs.new_zeros(*logs.shape[:-3], 3)
        logs = logs - logs.amax((-3, -2, -1), keepdim=True).nan_to_num(neginf=0)

        def convolve(other: Fused) -> Tensor:
            return self._replace(form=other)(logs).clamp_min(torch.finfo(logs.dtype).min)

        means = (
            (cotangent * mean_part(form, convolve, (k,), logs)).sum((-3, -2, -1)) for k in range(3)
        )
        return torch.stack([-2 * mean / w for mean, w in zip(means, form, strict=True)], -1)

    # The rest is only for a kernel that scales.

    @property
    def scalable(self) -> ScalableForm:
        return cast(ScalableForm, self.form)

    def at_eps(self, eps_ratio: float) -> "KernelOperator":
        """Return the kernel of the same cost, with eps times the ratio."""
        return self._replace(form=self.scalable.scaled(1 / eps_ratio), eps=eps_ratio * self.eps)

    def coarsened(self, height: int, width: int, eps_ratio: float) -> "KernelOperator":
        """Return the kernel of the same cost at twice the spacing, with eps times the ratio."""
        form = self.scalable.coarsened(self.orientations, height, width, eps_ratio)
        return self._replace(form=form, eps=eps_ratio * self.eps, spacing=2 * self.spacing)

    def largest_cost(self, height: int, width: int) -> float:
        """Return the largest cost between two cells, divided by eps."""
        return self.scalable.largest_cost(self.orientations, height, width)

    def stride_cost(self, height: int, width: int) -> float:
        """Return the cost of a move by two cells along the cheaper axis, divided by eps."""
        return self.scalable.stride_cost(self.orientations, height, width)
