"""Other libraries. One that is not installed is skipped."""

import math

import baselines
import dense
import pytest
import torch
from harness import contender, require
from peers import lietorch_m2


@contender("LieTorch", "apply")
def lietorch(case, f):
    """Its convolution with exact weights, since its bilinear turning would fail the check."""
    m2, n, radius = lietorch_m2(), f.shape[1], baselines.radius(case.kernel, f)
    require(radius <= 12, "the window is too large")
    weights = baselines.window(case.kernel, n, radius)
    reach = min(int((weights[0].amax((1, 2)) > torch.finfo(f.dtype).eps / 2).sum()), n + 1) // 2
    outputs = torch.arange(n)[:, None]
    stack = weights[outputs, (outputs + torch.arange(-reach, reach + 1)) % n]
    if 2 * reach == n:
        stack[:, 0] = 0
    stack = stack[None, :, None].to(f)
    return lambda: m2.SE2_convolution(f[:, None], stack)[:, 0]


@contender("KeOps", "log_apply")
def keops(case, f):
    require(
        f.numel() * f[0].numel() < (3e12 if f.is_cuda else 4e8), "it visits every pair of cells"
    )
    require(case.kernel.distance == "half_angle", "only the half-angle formula is written out")
    lazy = pytest.importorskip("pykeops.torch").LazyTensor
    x, y, theta = dense.poses(f.shape[1:])
    # With the half angles' cosines and sines at hand, the mid angle needs no trigonometry.
    cells = torch.stack([x, y, theta, (theta / 2).cos(), (theta / 2).sin()], 1).to(f)
    g, h = lazy(cells[None, :, None]), lazy(cells[None, None])
    dx, dy, gap = g[0] - h[0], g[1] - h[1], (g[2] - h[2]).abs()
    cos, sin = g[3] * h[3] - g[4] * h[4], g[4] * h[3] + g[3] * h[4]
    steps = cos * dx + sin * dy, cos * dy - sin * dx, math.pi - (gap - math.pi).abs()
    w1, w2, w3 = (w * w / case.kernel.eps for w in case.kernel.metric)
    cost = w1 * steps[0] ** 2 + w2 * steps[1] ** 2 + w3 * steps[2] ** 2
    return lambda: (lazy(f.reshape(len(f), 1, -1, 1)) - cost).logsumexp(2).view(f.shape)


def _pot(case, images, method):
    """On tensors, where it is several times as fast as on NumPy arrays."""
    solver = pytest.importorskip("ot").bregman.convolutional_barycenter2d
    return lambda: solver(images, case.kernel.eps, method=method, numItermax=3000, warn=False)


@contender("POT", "plane")
def pot(case, images):
    return _pot(case, images, "sinkhorn")


@contender("POT, sinkhorn_log", "plane")
def pot_in_logs(case, images):
    require(images.is_cuda or images.shape[-1] <= 64, "minutes at this size")
    require(images.is_cuda or case.kernel.eps > 1e-3, "minutes at this reg")
    return _pot(case, images, "sinkhorn_log")
