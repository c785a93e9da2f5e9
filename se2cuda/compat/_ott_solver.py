"""Solves one of OTT's linear problems with our solver, behind a JAX callback.

Its gradients are OTT's: that of the cost by Danskin's theorem, and those of the potentials by
OTT's own implicit differentiation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch
from ott.geometry.costs import SqEuclidean
from ott.geometry.grid import Grid
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.sinkhorn import Sinkhorn, SinkhornOutput, compute_kl_reg_cost
from torch import Tensor

from se2cuda.kernels.base import Kernel
from se2cuda.kernels.volume import VolumeKernel
from se2cuda.solvers.sinkhorn import sinkhorn

Array = jax.Array
UNEVENNESS = 1e-4  # of a step, by which a grid's point may miss its place beyond rounding
# OTT's Grid sums wrongly beside a potential of -inf. So an empty cell gets the potential that
# leaves it this log of a share of the fullest cell's mass.
LOG_TRACE = -60.0


class Cells(NamedTuple):
    """A geometry as our solver takes it. The kernel is made on the host, from traced arrays."""

    kernel_of: Callable[..., Kernel]
    arrays: Sequence[Any]
    shape: tuple[int, ...]
    device: torch.device


def _step_of(points: np.ndarray) -> float:
    even, step = np.linspace(float(points[0]), float(points[-1]), len(points), retstep=True)
    rounding = 4 * np.spacing(np.abs(points).max())
    if not step or not np.abs(points - even).max() <= UNEVENNESS * abs(step) + rounding:
        raise ValueError("the points along each axis of a Grid must be evenly spaced")
    return abs(float(step))


def _volume_kernel(eps: np.ndarray, *axes: np.ndarray) -> Kernel:
    steps = [_step_of(np.asarray(x)) if len(x) > 1 else None for x in axes]
    least = min(filter(None, steps), default=1.0)  # for the axes along which nothing can move
    return VolumeKernel(float(eps), spacing=[step or least for step in [None, None, *steps][-3:]])


def cells_of(grid: Grid) -> Cells:
    if grid.grid_dimension > 3:
        raise NotImplementedError(f"a Grid of {grid.grid_dimension} dimensions is not supported")
    if any(type(cost) is not SqEuclidean for cost in grid.cost_fns):
        raise NotImplementedError("cost_fns other than SqEuclidean are not supported")
    for points in grid.x:  # outside jit, the error need not pass through a callback
        if len(points) > 1 and not isinstance(points, jax.core.Tracer):
            _step_of(np.asarray(points))
    shape = (1, 1, *grid.grid_size)[-3:]
    return Cells(_volume_kernel, (grid.epsilon, *grid.x), shape, torch.device("cpu"))


def _side(mass: Tensor, potential: Tensor, tau: float, eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return OTT's potential, that side's term of its cost, and the term's gradient by the mass."""
    potential, log_mass = potential.double(), mass.double().log()
    trace = potential / tau + eps * (log_mass.max() + LOG_TRACE)
    own = (potential + tau * eps * log_mass).where(mass > 0, trace)
    if tau == 1:
        return own, (mass * potential).sum(), potential - eps
    rho = eps * tau / (1 - tau)
    log_ratio = ((1 - tau) * eps * log_mass - potential) / rho
    return own, -rho * (mass * log_ratio.expm1()).sum(), rho - (rho + eps) * log_ratio.exp()


def _on_the_host(
    cells: Cells, taus: Sequence[float], max_iter: int, *arrays: Array
) -> tuple[np.ndarray, ...]:
    given_a, given_b, threshold, *others = map(np.array, arrays)
    kernel = cells.kernel_of(*others)
    a, b = (torch.from_numpy(x).to(cells.device).view(cells.shape) for x in (given_a, given_b))
    # OTT's entropy is that of the plan alone. Ours is the same problem for these powers.
    ends = a ** taus[0], b ** taus[1]
    first, second = (None if tau == 1 else kernel.eps * tau / (1 - tau) for tau in taus)
    # Its threshold is a mass, and our tol a share.
    held = [mass.sum().item() for mass in ends]
    tol = float(threshold) / max(sum(held) / 2, 1)
    found = sinkhorn(*ends, kernel, marginal_penalty=(first, second), tol=tol, max_iter=max_iter)
    sides = zip((a, b), (found.potential_a, found.potential_b), taus, strict=True)
    (f, of_a, by_a), (g, of_b, by_b) = (_side(*side, kernel.eps) for side in sides)
    mass_a, mass_b, moved = (x.sum(dtype=torch.float64) for x in (a, b, found.marginal_a))
    cost = of_a + of_b + kernel.eps * (mass_a * mass_b - moved)
    fields = f, g, by_a + kernel.eps * mass_b, by_b + kernel.eps * mass_a
    error = found.residual * sum(held) / 2
    results = (x.to("cpu", a.dtype).numpy() for x in (*map(torch.flatten, fields), cost, error))
    return *results, found.converged.cpu().numpy(), np.asarray(found.n_iter, np.int32)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _implicit(solver: Sinkhorn, problem: LinearProblem, f: Array, g: Array) -> tuple[Array, Array]:
    """Return the potentials, as functions of the problem."""
    return f, g


def _implicit_backward(solver: Any, saved: Any, cotangents: Any) -> tuple[Any, ...]:
    if solver.implicit_diff is None:
        raise NotImplementedError("with implicit_diff=None, only the cost is differentiable")
    return solver.implicit_diff.gradient(*saved, True, cotangents)[0], None, None


@jax.custom_vjp
def _nothing_by_geometry(geometry: Any, problem: LinearProblem, f: Array, g: Array) -> Array:
    """Return 0, with the gradient of the cost by the geometry. It costs nothing until then."""
    return jnp.zeros((), f.dtype)


def _geometry_backward(saved: Any, cotangent: Array) -> tuple[Any, ...]:
    geometry, problem, f, g = saved

    def cost(own: Any) -> Array:
        varied = LinearProblem(own, problem.a, problem.b, problem.tau_a, problem.tau_b)
        value: Array = compute_kl_reg_cost(f, g, varied, True)
        return value

    return jax.vjp(cost, geometry)[1](cotangent)[0], None, None, None


_implicit.defvjp(lambda _, *given: (given[1:], given), _implicit_backward)
_nothing_by_geometry.defvjp(
    lambda *given: (_nothing_by_geometry(*given), given), _geometry_backward
)


def solved(problem: LinearProblem, cells: Cells, solver: Sinkhorn) -> Any:
    """Return the `SinkhornOutput`, to the solver's threshold and within its iterations."""
    fixed = jax.lax.stop_gradient(problem)
    dtype = jnp.result_type(problem.a, problem.b, np.float32)
    a, b = (jnp.asarray(x, dtype) for x in (problem.a, problem.b))
    if not a.shape == b.shape == problem.geom.shape[:1]:
        raise ValueError(
            f"a and b must be vectors of {problem.geom.shape[0]}, not {a.shape} and {b.shape}"
        )
    kinds = *[(a.shape, dtype)] * 4, ((), dtype), ((), dtype), ((), bool), ((), np.int32)
    settings = cells._replace(arrays=()), (problem.tau_a, problem.tau_b), solver.max_iterations
    f, g, by_a, by_b, cost, error, converged, n_iter = jax.pure_callback(
        functools.partial(_on_the_host, *settings),
        tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds),
        *jax.lax.stop_gradient((a, b, solver.threshold, *cells.arrays)),
        vmap_method="sequential",
    )
    cost += _nothing_by_geometry(problem.geom, fixed, f, g)
    cost += (by_a * (a - fixed.a)).sum() + (by_b * (b - fixed.b)).sum()
    # As in OTT, an error that was not measured is infinite, and those after the end are -1.
    later = jnp.arange(1, solver.max_iterations + 1) - n_iter
    errors = jnp.where(later > 0, -1, jnp.where(later == 0, error, jnp.inf))
    return SinkhornOutput(
        _implicit(solver, problem, f, g),
        errors=errors,
        reg_ot_cost=cost,
        ot_prob=problem,
        threshold=jnp.asarray(solver.threshold),
        converged=converged,
        inner_iterations=1,
    )
