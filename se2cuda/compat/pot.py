"""POT's convolutional barycenters, with its arguments and results. POT is not needed."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, as_tensor, positive, real, warn_the_caller
from se2cuda._transforms import untraced
from se2cuda.geometry.metric import as_metric
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.solvers.barycenter import as_weights, solve_barycenter
from se2cuda.solvers.job import ConvergenceWarning, Job
from se2cuda.solvers.request import rounding_of, total_mass

__all__ = ["convolutional_barycenter2d", "convolutional_barycenter2d_debiased"]
SLOW_DETAIL = (
    ". Debiasing is a deconvolution, which is slow if reg blurs over a pixel or two, and then tends"
    " to dots. Lower reg, or pass numItermax=15 for a smooth picture like POT's"
)

REPORT_EVERY = 10


class StoppedShort(ConvergenceWarning, UserWarning):
    """A warning of no convergence, which filters for POT's warning and for ours both catch."""


class _Log:
    """Keeps the error of about every tenth iteration, in units of mass."""

    def __init__(self, mass: float, verbose: bool) -> None:
        self.errors: list[float] = []
        self._mass, self._verbose = mass, verbose

    def report(self, iterations: int, error: float) -> None:
        if iterations >= REPORT_EVERY * (len(self.errors) + 1):
            self.record(iterations, error)

    def record(self, iterations: int, error: float) -> None:
        if self._verbose:
            print(
                f"{'It.':5}|Err\n{'-' * 19}\n" * (not self.errors)
                + f"{iterations - 1:5}|{error * self._mass:e}|"
            )
        self.errors.append(error * self._mass)


def _kernel(grid: torch.Size, reg: float, metric: Sequence[float] | None) -> GibbsKernel:
    w1, w2, w3 = as_metric((1, 1, 1) if metric is None else metric)
    orientations, rows, columns = grid[0], max(grid[1] - 1, 1), max(grid[2] - 1, 1)
    if orientations == 1:
        return GibbsKernel(reg, (w1 / columns, w2 / rows, w3))
    return GibbsKernel(reg, (w1, w2, w3), spacing=1 / max(rows, columns))  # turning needs squares


def _is_double_in_pot(images: Any, weights: Any) -> bool:
    """Return whether POT's arithmetic would end in float64, whatever the type of the images."""
    kind = getattr(getattr(images, "dtype", None), "kind", "f")  # of a NumPy array
    return kind in "biu" or str(getattr(weights, "dtype", "")).endswith("float64")


@untraced("convolutional_barycenter2d")
def _solve(
    given: Any,
    reg: float,
    weights: Any,
    method: str,
    max_iter: int,
    threshold: float,
    verbose: bool,
    log: bool,
    warn: bool,
    metric: Sequence[float] | None,
    debias: bool,
) -> Any:
    if not isinstance(method, str) or method.lower() not in ("sinkhorn", "sinkhorn_log"):
        raise ValueError(f"Unknown method {method!r}: it must be 'sinkhorn' or 'sinkhorn_log'")
    images = as_tensor(given, "A")
    if images.dim() not in (3, 4) or not images.numel():
        raise ValueError(f"A must be [n, H, W] or [n, N, H, W], not {list(images.shape)}")
    if images.dim() == 4 and metric is None:
        warn_the_caller(
            f"A {list(images.shape)} is taken as [n, N, H, W], with N orientations; pass a metric "
            "if that is meant. Volumes are not supported, and if the last axis is colour, pass "
            "each channel by itself"
        )
    if _is_double_in_pot(given, weights):
        images = images.double()
    measures = images if images.dim() == 4 else images[:, None]
    shares = as_weights(weights, len(images), images, "A")
    if shares.dim() != 1:
        raise ValueError(f"weights must be [n], not {list(shares.shape)}")
    masses = total_mass(measures.detach(), "A")
    low, high = masses.min().item(), masses.max().item()
    # POT's "sinkhorn_log" tends to this: the barycenter of the shapes, at the geometric mean mass.
    own = measures.sum(GRID, keepdim=True)
    log_mean = (own.log().flatten() * shares).sum() / shares.sum().clamp_min(1e-30)
    measures = measures / own * log_mean.exp()
    if warn and high - low > rounding_of(given) * high:
        warn_the_caller(
            f"the masses of A run from {low:.6g} to {high:.6g}; each was scaled to their "
            "geometric mean",
        )
    mass = log_mean.exp().item()
    if not 0 <= real(threshold, "stopThr") < math.inf:
        raise ValueError(f"stopThr must be finite and not negative, not {threshold}")
    kernel = _kernel(measures.shape[1:], positive(reg, "reg"), metric)
    history, tol = _Log(mass, verbose), threshold / mass
    found = solve_barycenter(
        lambda: Job.checked("barycenter", tol, max_iter, history.report),
        measures,
        kernel,
        shares,
        debias=debias,
        with_plans=log and method.lower() == "sinkhorn",
    )
    history.record(found.effort.n_iter, found.residual.item())
    if warn and not found.residual <= tol:
        warn_the_caller(
            f"Convolutional Sinkhorn did not converge: after {found.effort.n_iter} iterations "
            f"in {images.dtype} the error is {history.errors[-1]:.2g}, above stopThr={threshold:g}"
            + SLOW_DETAIL
            * debias,
            StoppedShort,
        )

    first = given[0] if isinstance(given, list | tuple) else given

    def returned(tensor: Tensor) -> Any:
        if isinstance(first, Tensor):
            return tensor
        array, jax = tensor.detach().cpu().numpy(), sys.modules.get("jax")
        return jax.numpy.asarray(array) if jax and isinstance(first, jax.Array) else array[()]

    result = returned(found.measure.reshape(images.shape[1:]))
    if not log:
        return result
    record = {
        "err": [returned(found.measure.new_tensor(error)) for error in history.errors],
        "niter": found.effort.n_iter - 1,
    }
    for plan in found.plans:
        for name, logs in (("U", plan.log_u + math.log(mass)), ("V", plan.log_v)):
            record[name] = returned(logs.exp().to(images).reshape(images.shape))
    return result, record


def convolutional_barycenter2d(
    A: Any,
    reg: float,
    weights: Any = None,
    method: str = "sinkhorn",
    numItermax: int = 10000,
    stopThr: float = 1e-4,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    *,
    stabThr: float | None = None,
    metric: Sequence[float] | None = None,
) -> Any:
    """Return the entropic barycenter of images on the unit square, or of measures on SE(2).

    Tensors give a tensor, differentiable once by A and weights. JAX arrays give one of JAX, but
    cannot be traced. Anything else gives NumPy.

    Args:
        A: [n, H, W], with each axis scaled to [0, 1]. Or [n, N, H, W], with square pixels and the
            longer axis scaled to [0, 1].
        reg: eps, in those units.
        method: both are the same stable solver. With "sinkhorn", the log has U and V.
        numItermax: the most iterations.
        verbose, warn: print the error as it falls; warn if it does not reach stopThr.
        stopThr: the L1 error of the marginals to reach, for the whole kernel.
        log: also return a dict with "err", for about every tenth iteration and the last, and
            "niter".
        stabThr: unused, since no floor is needed.
        metric: the costs forwards, sideways and turning. Without it they are all 1, and an A with
            four axes gets a warning, since it might be a stack of volumes.
    """
    return _solve(A, reg, weights, method, numItermax, stopThr, verbose, log, warn, metric, False)


def convolutional_barycenter2d_debiased(
    A: Any,
    reg: float,
    weights: Any = None,
    method: str = "sinkhorn",
    numItermax: int = 10000,
    stopThr: float = 1e-3,
    verbose: bool = False,
    log: bool = False,
    warn: bool = True,
    *,
    stabThr: float | None = None,
    metric: Sequence[float] | None = None,
) -> Any:
    """Return `convolutional_barycenter2d` without the blur that reg adds.

    Args:
        A, reg, weights, method, numItermax, stopThr, verbose, log, warn, stabThr, metric: as there.
    """
    return _solve(A, reg, weights, method, numItermax, stopThr, verbose, log, warn, metric, True)
