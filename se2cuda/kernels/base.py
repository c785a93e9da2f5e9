"""The base of every kernel."""

import inspect
import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import as_grid, as_grid_shape, positive
from se2cuda._memory import require_memory
from se2cuda._stored import State, Stored
from se2cuda._transforms import undifferentiated
from se2cuda.geometry.metric import as_metric
from se2cuda.kernels.learnable import requires_grad
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.protocol import Form
from se2cuda.kernels.supplied import Supplied
from se2cuda.kernels.tabulated import Tabulated


def _takes_adjoint(log_apply: Any) -> bool:
    try:
        inspect.signature(log_apply).bind("self", "f", adjoint=True)
    except TypeError:
        return False
    return True


class Kernel(Stored):
    """A positive matrix K over the cells of a grid [N, H, W]. K[g, h] weighs a move from h to g.

    A `GibbsKernel` and a `HeatKernel` are symmetric and left-invariant. A `PathKernel` knows of
    walls. For any other, make a subclass with the method `log_apply(self, f, adjoint=False)`. The
    solvers then apply it in full at every step, and take -eps log K for the cost.

    Args:
        eps, metric, spacing, backend: as for `GibbsKernel`, and kept as attributes. Of a kernel of
            your own, the solvers read only eps and the spacing.
    """

    _form: Form
    _is_supplied = False  # whether a user's `log_apply` defines it
    _lacks_adjoint = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        built_in = [base for base in cls.__mro__ if base.__module__.startswith("se2cuda.")]
        if cls.log_apply is not built_in[0].log_apply:  # type: ignore[attr-defined]
            cls._is_supplied, cls._lacks_adjoint = True, not _takes_adjoint(cls.log_apply)

    def __init__(
        self, eps: Any, metric: Any = (1.0, 1.0, 1.0), spacing: float = 1.0, backend: str = "auto"
    ) -> None:
        backends.check_name(backend)
        if requires_grad(eps, metric):
            raise TypeError(
                "eps and the metric can be learned only in a GibbsKernel with the half-angle "
                "distance and p = 2; pass numbers"
            )
        self._eps, self._spacing = positive(eps, "eps"), positive(spacing, "spacing")
        self._metric, self._backend = as_metric(metric), backend
        if self._is_supplied:
            self._supplied = Supplied(self)

    def _make_form(self) -> None:
        """Derive `_form` from the arguments, for a kernel that is built in."""

    def _to_store(self) -> State:
        state = dict(vars(self))
        if type(self).__setstate__ is not Stored.__setstate__:  # then no form will be made anew
            return state
        state.pop("_supplied", None)
        if isinstance(form := state.pop("_form", None), Tabulated):
            state["_planes"] = form.kept_planes()  # which may have taken minutes
        return state

    def _restore(self, state: State) -> None:
        planes = state.pop("_planes", None)
        vars(self).update(state)
        self._make_form()
        if planes:
            cast(Tabulated, self._form).keep_planes(planes)
        if self._is_supplied:
            self._supplied = Supplied(self)

    def __copy__(self) -> "Kernel":
        """Return a copy that shares the form, and so its tables."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    @property
    def eps(self) -> Any:
        return self._eps

    @property
    def metric(self) -> Any:
        return self._metric

    @property
    def spacing(self) -> float:
        return self._spacing

    @property
    def backend(self) -> str:
        return self._backend

    def apply(self, f: Any) -> Tensor:
        """Return K f, for a field [..., N, H, W] of any sign. It is differentiable.

        The result is right to rounding relative to the largest input: the kernel's tails are
        dropped, so cells far from any mass come out as zero. A Sinkhorn loop divides by exactly
        those cells; write one with `log_apply`.
        """
        return self._operator().form.apply(as_grid(f, "f"), self._backend)

    def log_apply(self, f: Any, adjoint: bool = False) -> Tensor:
        """Return log(K exp f) for the whole kernel, right to rounding in every cell.

        It is differentiable.

        -inf means no mass. Every cell reaches every other, so a NaN or +inf fills its whole field.
        With adjoint it is the transpose of K, which sums over where mass goes from each cell.
        """
        if not hasattr(self, "_form"):
            raise NotImplementedError(f"{type(self).__name__} must define its own log_apply")
        return self._form.log_apply(as_grid(f, "f"), self._backend, adjoint)

    @undifferentiated("cost_matrix")
    def cost_matrix(self, grid: Sequence[int]) -> Tensor:
        """Return -eps log K between the cells of a small grid (N, H, W), laid flat, in float64.

        A move goes from its column to its row.
        """
        shape = as_grid_shape(grid)
        require_memory("the cost matrix", 8 * math.prod(shape) ** 2, torch.device("cpu"))
        return self._operator().bound(shape[0]).form.costs(*shape).mul_(self._eps)

    def _fixed(self, name: str) -> "Kernel":
        """Return it with the present values of what is learned, for a function of this name."""
        return self

    def _operator(self) -> KernelOperator:
        """Return it as it is now, in the shape that the solvers take."""
        check_kernel(self)
        if self._is_supplied and self._supplied.kernel is not self:  # this is a shallow copy
            self._supplied = Supplied(self)
        form = self._supplied if self._is_supplied else self._form
        return KernelOperator(form, self._eps, self._spacing, self._backend)


def check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel) or not (kernel._is_supplied or hasattr(kernel, "_form")):
        raise TypeError(
            "kernel must be a GibbsKernel, a HeatKernel, a PathKernel, a VolumeKernel, or a "
            f"subclass of Kernel with its own log_apply, not {type(kernel).__name__}"
        )
    if not hasattr(kernel, "_eps"):
        raise TypeError(f"{type(kernel).__name__}.__init__ must call super().__init__(eps)")
    if kernel._lacks_adjoint:
        raise TypeError(
            f"{type(kernel).__name__}.log_apply must take (self, f, adjoint=False), since the "
            "solvers apply the transpose too. A symmetric kernel may ignore that argument"
        )


def operator_for(kernel: Kernel, orientations: int) -> KernelOperator:
    check_kernel(kernel)
    return kernel._operator().bound(orientations)
