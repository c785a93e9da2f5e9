"""Long, thin kernels, which go through sheared passes."""

import math

import dense
import pytest
import torch
from basics import l1
from samples import DTYPES, measures

import se2cuda
from se2cuda import backends
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.kernels.base import operator_for

CASES = [
    ((6, 33, 40), 128, (1, 5, 30)),
    ((5, 47, 22), 200, (7, 1, 8)),
    ((8, 30, 31), 1e4, (1e-30, 30, 200)),
    ((2, 150, 9), 300, (6, 1, 10)),
]


def assert_sums_agree(kernel, found, f):
    cells = torch.cat([torch.arange(f.shape[-1]), torch.randperm(f[0].numel())[:80]])
    weights = dense.log_kernel(kernel, f.shape[1:], cells).exp()
    exact = (f.flatten(1).double()[..., None] * weights).sum(1)
    largest = weights.sum(0).max() * f.flatten(1).abs().amax(1, keepdim=True)
    assert ((found.cpu().flatten(1)[:, cells] - exact).abs() / largest).max() < 8 * torch.finfo(
        f.dtype
    ).eps


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("shape", "eps", "metric"), CASES)
def test_apply(target, shape, eps, metric, dtype):
    kernel, f = target.kernel(eps, metric), torch.rand(3, *shape, dtype=dtype)
    f[1] = 1e30 * (f[1] - 0.5)
    f[2] = 1e-30 * (f[2] > 0.98)
    found = kernel.apply(target(f))
    assert_sums_agree(kernel, found, f)
    assert (found[2] >= 0).all()


def test_folded_logs_keep_their_precision_far_under_the_peak(target):
    kernel, f = target.kernel(128, (1, 5, 12)), 300 + torch.randn(3, 24, 150)
    f[..., 20:] -= 60
    found = operator_for(kernel, 6)(target(f), 21.0).cpu()
    cells = torch.arange(f.numel()).view(f.shape)[:, ::5, [0, 9, 120, 149]].flatten()
    logs = torch.cat([f, f]).flatten()[:, None]
    exact = (dense.log_kernel(kernel, (6, 24, 150), cells) + logs).logsumexp(0)
    assert (found.flatten()[cells] - exact).abs().max() < 1e-4


def test_cuda_takes_them(emulated):
    se2cuda.GibbsKernel(128, (1, 5, 30), backend="cuda").apply(torch.ones(3, 6, 33, 40))
    assert emulated.machine.emulator_launches() >= 3 * 6


@pytest.mark.gpu
@pytest.mark.parametrize("in_logs", [False, True])
def test_triton_on_a_small_case(triton, monkeypatch, in_logs):
    monkeypatch.setattr("se2cuda.backends.triton.shear_pays", lambda *_: True)
    kernel, f = se2cuda.GibbsKernel(90, (1, 4, 20)), torch.rand(1, 3, 4, 5).double()
    device = torch.device(triton.device)
    backend, cost = backends.load("triton", device), HalfAngle(*kernel._form, 3)
    if in_logs:
        found = backend.log_apply(f.log().float().to(device), cost, 17.0).exp().cpu()
        assert (found / dense.apply(kernel, f) - 1).abs().max() < 2e-5
    else:
        assert_sums_agree(kernel, backend.apply(f.to(device), cost, -math.log(2**-53)), f)


def test_a_solve():
    kernel, given = se2cuda.GibbsKernel(128, (1, 5, 12)), measures(2, 3, 20, 22)
    result = se2cuda.barycenter(given.float(), kernel, tol=1e-5)
    assert l1(result.measure, dense.barycenter(kernel, given, [0.5, 0.5], 1e-8)) < 2e-5
