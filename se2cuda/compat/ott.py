"""Our solver for OTT-JAX's problems, and a geometry on SE(2), both through JAX callbacks."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from ott.geometry.geometry import Geometry
from ott.geometry.grid import Grid
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.sinkhorn import Sinkhorn

from se2cuda._inputs import as_grid_shape
from se2cuda.compat._ott_solver import Cells, cells_of, solved
from se2cuda.kernels.base import Kernel, check_kernel

__all__ = ["SE2Geometry", "solve"]

Array = jax.Array
EPS_STEP = 1e-6  # of a central difference in float64, as a share of eps
HEEDED = "threshold", "max_iterations", "implicit_diff"  # of the options of OTT's `Sinkhorn`
# These only choose its way to the answer.
UNUSED = (
    "anderson",
    "initializer",
    "inner_iterations",
    "lse_mode",
    "min_iterations",
    "momentum",
    "parallel_dual_updates",
    "recenter_potentials",
)


class _Host:
    """The static part of a geometry. Vectors may have batch axes, which vmap adds."""

    def __init__(
        self, kernel: Kernel, grid: tuple[int, int, int], dtype: Any, device: torch.device
    ) -> None:
        self.kernel, self.grid, self.dtype, self.device = kernel, grid, dtype, device
        self.key = kernel, grid, dtype, device
        self.form = kernel._operator().scalable
        self._at = functools.lru_cache(maxsize=2)(self.form.scaled)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Host, self.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Host) and self.key == other.key

    def _form(self, eps: np.ndarray) -> Any:
        own = eps == eps.dtype.type(self.kernel.eps)
        return self.form if own else self._at(self.kernel.eps / float(eps))

    def _by_eps(self, form: Any, *operands: torch.Tensor) -> Any:
        """Return the derivative of `transport` by the logarithm of eps."""
        wide = [operand.double() for operand in operands]
        soft, stiff = (
            form.scaled(1 + step).transport(*wide, self.kernel.backend, False)
            for step in (-EPS_STEP, EPS_STEP)
        )
        return (soft - stiff) / (2 * EPS_STEP)

    def _run(self, method: str, eps: Array, *vectors: Array) -> np.ndarray:
        fields = [
            torch.from_numpy(np.array(v)).to(self.device).view(-1, *self.grid) for v in vectors
        ]
        found, epsilons = torch.empty_like(fields[0]), np.asarray(eps).reshape(-1)
        for value in np.unique(epsilons):
            chosen = torch.from_numpy(epsilons == value)
            form, operands = self._form(value), [field[chosen] for field in fields]
            if method == "by_eps":
                found[chosen] = (self._by_eps(form, *operands) / float(value)).to(found.dtype)
            else:
                found[chosen] = getattr(form, method)(*operands, self.kernel.backend, False)
        return found.cpu().numpy().reshape(vectors[0].shape)

    def call(self, method: str, eps: Any, *vectors: Array) -> Array:
        dtype = jnp.result_type(self.dtype, *vectors)
        return jax.pure_callback(
            functools.partial(self._run, method),
            jax.ShapeDtypeStruct(vectors[0].shape, dtype),
            jnp.asarray(eps, dtype),
            *(vector.astype(dtype) for vector in vectors),
            vmap_method="broadcast_all",
        )

    def constant(self, shape: tuple[int, ...], make: Callable[[], torch.Tensor]) -> Array:
        """Return an array that is made on demand, so as not to swell the compiled program."""
        return jax.pure_callback(
            lambda: make().numpy().astype(self.dtype), jax.ShapeDtypeStruct(shape, self.dtype)
        )


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _transport(host: _Host, eps: Any, vector: Array, left: Array, right: Array) -> Array:
    """Return exp(left) K (exp(right) vector)."""
    return host.call("transport", eps, vector, left, right)


def _forward(function: Callable[..., Array]) -> Callable[..., tuple[Array, Any]]:
    """Return a rule that keeps the operands, the result, and eps again if it needs a gradient."""

    def forward(host: _Host, eps: Any, *fields: Any) -> tuple[Array, Any]:
        operands = eps.value, *(field.value for field in fields)
        found = function(host, *operands)
        return found, (*operands, found, eps.value if eps.perturbed else None)

    return forward


def _by_eps(host: _Host, eps: Any, grad: Array, *operands: Array) -> Array | None:
    if eps is None:
        return None
    return (grad * host.call("by_eps", eps, *operands)).sum().astype(jnp.result_type(eps))


def _transport_backward(host: _Host, saved: Any, grad: Array) -> tuple[Any, ...]:
    eps, vector, left, right, moved, learned = saved
    returned = _transport(host, eps, grad, right, left)
    by_eps = _by_eps(host, learned, grad, vector, left, right)
    return by_eps, returned, grad * moved, vector * returned


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _log_apply(host: _Host, eps: Any, logs: Array) -> Array:
    return host.call("log_apply", eps, logs)


def _log_apply_backward(host: _Host, saved: Any, grad: Array) -> tuple[Any, ...]:
    eps, logs, smoothed, learned = saved
    normaliser = jnp.where(smoothed == -jnp.inf, smoothed, -smoothed)
    by_eps = _by_eps(host, learned, grad, jnp.ones_like(logs), normaliser, logs)
    return by_eps, _transport(host, eps, grad, logs, normaliser)


_transport.defvjp(_forward(_transport), _transport_backward, symbolic_zeros=True)
_log_apply.defvjp(_forward(_log_apply), _log_apply_backward, symbolic_zeros=True)


@jax.tree_util.register_pytree_node_class
class SE2Geometry(Geometry):
    """The cells of a grid (N, H, W) on SE(2). Vectors are fields laid flat.

    The cost and epsilon are the kernel's, and are constants. All that a method is given, an eps
    too, can be differentiated in reverse mode. dtype is that of the measures, by default the float
    of JAX. The kernels run on the torch device that is given.
    """

    def __init__(
        self,
        kernel: Kernel,
        grid: Sequence[int],
        *,
        dtype: Any = float,
        device: torch.device | str = "cpu",
    ) -> None:
        check_kernel(kernel)
        kernel = kernel._fixed("SE2Geometry")
        if not kernel._operator().form.traits(1).symmetric:
            raise TypeError(
                "an SE2Geometry takes only a GibbsKernel, a HeatKernel or a VolumeKernel"
            )
        super().__init__(epsilon=kernel.eps)
        self._host = _Host(
            kernel, as_grid_shape(grid), jnp.result_type(dtype), torch.device(device)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self._host.grid), math.prod(self._host.grid)

    @property
    def dtype(self) -> Any:
        return self._host.dtype

    @property
    def is_symmetric(self) -> bool:
        return True

    @property
    def is_online(self) -> bool:
        return True

    @property
    def cost_matrix(self) -> Array:
        """The dense matrix of costs, which fits in memory only for a small grid."""
        host = self._host
        return host.constant(self.shape, lambda: host.kernel.cost_matrix(host.grid))

    @property
    def kernel_matrix(self) -> Array:
        return jnp.exp(-self.cost_matrix / self.epsilon)

    @property
    def diag_cost(self) -> Array:
        _, height, width = self._host.grid
        return jnp.repeat(
            jnp.diag(self._offset_costs()[..., height - 1, width - 1]), height * width
        )

    def apply_lse_kernel(
        self, f: Array, g: Array, eps: Any, vec: Array | None = None, axis: int = 0
    ) -> tuple[Array, Array]:
        own, other = (f, g) if axis == 1 else (g, f)
        smoothed, sign = _log_apply(self._host, eps, other / eps), jnp.ones(1, own.dtype)
        if vec is not None:
            normaliser = jnp.where(smoothed == -jnp.inf, smoothed, -smoothed)
            mean = _transport(self._host, eps, vec.astype(smoothed.dtype), normaliser, other / eps)
            smoothed, sign = smoothed + jnp.log(jnp.abs(mean)), jnp.sign(mean)
        # OTT takes a potential out again only where it is finite.
        return eps * smoothed + jnp.where(jnp.isfinite(own), 0, own), sign

    def apply_transport_from_potentials(
        self, f: Array, g: Array, vec: Array, axis: int = 0
    ) -> Array:
        own, other = (f, g) if axis == 1 else (g, f)

        def move(row: Array) -> Array:
            return _transport(
                self._host, self.epsilon, row, own / self.epsilon, other / self.epsilon
            )

        return move(vec) if vec.ndim == 1 else jax.vmap(move)(vec)

    def apply_kernel(self, vec: Array, eps: Any = None, axis: int = 0) -> Array:
        """Return K vec for the whole kernel, with its tails, since OTT divides by the result."""
        zero = jnp.zeros_like(vec)
        return _transport(self._host, self.epsilon if eps is None else eps, vec, zero, zero)

    def _offset_costs(self) -> Array:
        host = self._host
        n, height, width = host.grid
        return host.constant(
            (n, n, 2 * height - 1, 2 * width - 1),
            lambda: host.kernel.eps * host.form.offset_costs(*host.grid),
        )

    def _apply_cost_to_vec(
        self, vec: Array, axis: int = 0, fn: Any = None, is_linear: bool = False
    ) -> Array:
        """Return the costs times a vector. It takes an FFT, since a cost has no tail to drop."""
        costs, (_, height, width) = self._offset_costs(), self._host.grid
        size = 2 * height, 2 * width
        spectra = jnp.fft.rfft2(costs if fn is None else fn(costs), size)
        mixed = (spectra * jnp.fft.rfft2(vec.reshape(self._host.grid), size)).sum(1)
        return jnp.fft.irfft2(mixed, size)[:, height - 1 : -1, width - 1 : -1].ravel()

    def subset(self, row_ixs: Array | None = None, col_ixs: Array | None = None) -> Geometry:
        """Return a dense geometry with these rows and columns of the costs. None takes all."""
        grid, every = self._host.grid, jnp.arange(self.shape[0])
        rows, columns = (
            every if chosen is None else every[jnp.atleast_1d(jnp.asarray(chosen))]
            for chosen in (row_ixs, col_ixs)
        )
        (i, y, x), (j, v, u) = (jnp.unravel_index(at, grid) for at in (rows[:, None], columns))
        costs = self._offset_costs()[i, j, y - v + grid[1] - 1, x - u + grid[2] - 1]
        return Geometry(costs, epsilon=self.epsilon)

    def set_scale_cost(self, scale_cost: Any) -> "SE2Geometry":
        if scale_cost != 1.0:
            raise ValueError("an SE2Geometry has no scale_cost; scale the kernel's metric instead")
        return self

    def copy_epsilon(self, other: Geometry) -> "SE2Geometry":
        if not isinstance(other, SE2Geometry) or other.epsilon != self.epsilon:
            raise ValueError("the epsilon of an SE2Geometry is that of its kernel")
        return self

    @classmethod
    def prepare_divergences(
        cls, *args: Any, static_b: bool = False, **kwargs: Any
    ) -> tuple["SE2Geometry", ...]:
        return (cls(*args, **kwargs),) * (2 if static_b else 3)

    def tree_flatten(self) -> tuple[tuple[()], _Host]:
        return (), self._host

    @classmethod
    def tree_unflatten(cls, host: _Host, children: Any) -> "SE2Geometry":
        geometry = cls(host.kernel, host.grid)
        geometry._host = host
        return geometry


def _cells_in(geometry: Geometry) -> Cells:
    if isinstance(geometry, Grid):
        return cells_of(geometry)
    if not isinstance(geometry, SE2Geometry):
        raise TypeError(f"geom must be a Grid or an SE2Geometry, not {type(geometry).__name__}")
    host = geometry._host
    return Cells(lambda: host.kernel, (), host.grid, host.device)


def solve(
    geom: Geometry,
    a: Array | None = None,
    b: Array | None = None,
    tau_a: float = 1.0,
    tau_b: float = 1.0,
    rank: int = -1,
    **options: Any,
) -> Any:
    """Return the `SinkhornOutput` of `ott.solvers.linear.solve`, but found by our solver.

    It works under `jit` and `vmap`, and has OTT's gradients.

    Args:
        geom: an evenly spaced `Grid` of up to three dimensions with its default cost, or an
            `SE2Geometry`.
        a, b: masses, laid flat; uniform by default.
        tau_a, tau_b: as in OTT; under 1, that marginal is free at a price.
        rank: only a full rank is supported.
        options: `threshold`, `max_iterations` and `implicit_diff` are heeded. Those that only steer
            OTT's loop, such as `momentum`, are unused, and any other is refused.
    """
    refused = [name for name in options if name not in HEEDED + UNUSED] + ["rank"] * (rank > 0)
    if refused:
        raise NotImplementedError(f"{refused[0]} is not supported")
    if not (0 < tau_a <= 1 and 0 < tau_b <= 1):
        raise ValueError(f"tau_a and tau_b must be in (0, 1], not {tau_a} and {tau_b}")
    solver = Sinkhorn(**{name: options[name] for name in HEEDED if name in options})
    return solved(LinearProblem(geom, a, b, tau_a, tau_b), _cells_in(geom), solver)
