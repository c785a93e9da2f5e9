"""Whatever route a solve takes, its residual is that of its plan, by the dense kernel."""

import math
import warnings

import dense
import pytest
import torch
from basics import METRIC, l1, normalised
from samples import blobs, diracs, islands, measures, scattered

import se2cuda
from se2cuda.solvers.barycenter import solve_barycenter
from se2cuda.solvers.job import Job

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def rings(shape):
    """Two thin rings of different sizes, on a ground that is exactly empty."""
    x, y, theta = (axis.view(shape) for axis in dense.poses(shape))
    x, y = x / shape[2], y / shape[1]
    bands = [(x - c).hypot(y - 0.5).sub(r).abs() < 0.06 for c, r in ((0.3, 0.2), (0.55, 0.35))]
    return normalised(torch.stack(bands) * (1.2 + theta.sin())).float()


def checkerboards():
    x, y, _ = dense.poses((1, 36, 36))
    return normalised(torch.stack([(x + y) % 2, (x + y + 1) % 2]).view(2, 1, 36, 36)).float()


CASES = {  # the measures, the kernel, and tol
    "near": lambda: (measures(2, 4, 6, 7), KERNEL, 1e-3),
    "spreading": lambda: (blobs(10, 19, dtype=torch.float64), KERNEL, 1e-3),
    "far": lambda: (blobs(32), KERNEL, 1e-3),
    "beyond float32": lambda: (blobs(32), KERNEL, 2e-6),
    "out of reach": lambda: (diracs((4, 5, 30), (0, 0, 0), (1, 4, 29)), KERNEL, 1e-3),
    "folded": lambda: (normalised(rings((2, 13, 34)).repeat(1, 2, 1, 1)), KERNEL, 1e-4),
    "stiff": lambda: (blobs(9, 16), se2cuda.GibbsKernel(0.01), 1e-3),
    "dear turns": lambda: (measures(2, 4, 5, 6), se2cuda.GibbsKernel(0.6, METRIC), 1e-3),
    "odd": lambda: (rings((1, 41, 35)), KERNEL, 1e-3),
    "oblong": lambda: (normalised(rings((3, 12, 45)).double()), KERNEL, 1e-9),
    "strip": lambda: (blobs(150, 200)[..., :1, :] * 5, KERNEL, 1e-3),
    "wide": lambda: (rings((1, 41, 35)), se2cuda.GibbsKernel(30.0), 1e-4),
    "table": lambda: (
        rings((3, 12, 45)),
        se2cuda.GibbsKernel(2.0, METRIC, distance="logarithmic"),
        1e-3,
    ),
    "p = 1": lambda: (rings((1, 41, 35)), se2cuda.GibbsKernel(0.5, p=1), 1e-3),
    "scattered": lambda: (scattered(8, (1, 36, 36)), KERNEL, 1e-3),
    "islands": lambda: (islands(3, (1, 36, 36)), KERNEL, 1e-3),
    "pools to nothing": lambda: (checkerboards(), KERNEL, 1e-4),
}


@pytest.mark.parametrize("max_iter", [7, 10_000])
@pytest.mark.parametrize("case", CASES)
def test_barycenter(case, max_iter):
    given, kernel, tol = CASES[case]()
    found = solve_barycenter(
        lambda: Job.checked("barycenter", tol, max_iter, False),
        given,
        kernel,
        None,
        with_plans=True,
    )
    centre, residual, (plans,) = found.measure, found.residual, found.plans
    log_u, log_v = plans.log_u[0].double(), plans.log_v[0].double()
    first = (log_u + dense.log_apply(kernel, log_v)).exp()
    second = (log_v + dense.log_apply(kernel, log_u)).exp()
    # The last half step made the first marginals exact, which moves the error to the second.
    # Scaling the barycenter to mass 1 can add as much again.
    error = (l1(first, given) + l1(second, centre.expand_as(second))) / len(given)
    assert residual <= tol or max_iter == 7
    assert error <= 2 * residual + tol / 10


@pytest.mark.parametrize("max_iter", [7, 10_000])
@pytest.mark.parametrize("case", CASES)
def test_transport(case, max_iter):
    (a, b), kernel, tol = CASES[case]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = se2cuda.sinkhorn(a, b, kernel, tol=tol, max_iter=max_iter)
    log_u, log_v = result.plan_operator._log_u.double(), result.plan_operator._log_v.double()
    first = (log_u + dense.log_apply(kernel, log_v)).exp()
    second = (log_v + dense.log_apply(kernel, log_u)).exp()
    assert result.converged or max_iter == 7
    error = l1(first, a) + l1(second, b)
    assert error == pytest.approx(result.residual.item(), rel=0.01, abs=tol / 10)


@pytest.mark.filterwarnings("ignore::se2cuda.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [3, 10_000])
@pytest.mark.parametrize("pull", [0, 4, 9], ids=["no pull", "to a stencil's edge", "beyond it"])
@pytest.mark.parametrize("case", ["near", "spreading", "folded", "odd", "table", "islands"])
def test_flow_step(case, pull, max_iter):
    """At the minimum, log v is minus the energy's gradient. So the answer gives its own plan."""
    (mu, _), kernel, tol = CASES[case]()
    ramp = pull * torch.arange(mu.shape[2], dtype=mu.dtype).expand(mu.shape[1:])
    energy, tau = se2cuda.PorousMedium(2) + se2cuda.Potential(ramp), kernel.eps / 2
    step = se2cuda.jko_step(mu, kernel, energy, tau=tau, tol=tol, max_iter=max_iter)
    volume = 2 * math.pi / len(mu) if len(mu) > 1 else 1
    log_v = -(2 * step.measure.double() / volume + ramp)
    log_u = mu.double().log() - dense.log_apply(kernel, log_v[None])[0]
    second = (log_v + dense.log_apply(kernel, log_u[None])[0]).exp()
    assert step.converged or max_iter == 3
    assert l1(second, step.measure) <= 2 * step.residual + tol / 10
