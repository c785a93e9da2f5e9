"""Wide kernels, which go through line passes and a coarse lattice."""

import math

import dense
import pytest
import torch
from basics import l1
from samples import DTYPES, assert_logs_agree, measures

import se2cuda
from se2cuda import backends
from se2cuda.backends import wide
from se2cuda.backends.interface import Lines
from se2cuda.geometry.half_angle import HalfAngle


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("rows", "columns", "outputs"), [(1, 1, 1), (37, 3, 18), (6, 35, 21)])
def test_line_pass(target, dtype, rows, columns, outputs):
    backend, lines = (
        backends.load(target.name, target(torch.empty(0)).device),
        Lines(outputs, 0.625, 1.125, -0.3),
    )
    f = torch.randn(1, 1, rows, columns, dtype=dtype)
    r, v = (torch.arange(size).double() - (size - 1) / 2 for size in (rows, outputs))
    gains = -0.3 - (0.625 * r[:, None] - 1.125 * v) ** 2
    found = backend.line_pass(target(f), lines, 40, False).cpu()
    assert (found - f.double().mT @ gains.exp()).abs().max() < 16 * torch.finfo(dtype).eps
    logs = (300 * f).masked_fill(f > 0.3, -math.inf)
    exact = (logs.double().mT[..., None] + gains).logsumexp(-2)
    assert_logs_agree(backend.line_pass(target(logs), lines, math.inf, True), exact, logs)
    exact = (f.double().mT[..., None] + gains).logsumexp(-2)
    quick = backend.line_pass(target(f), lines, 30, True).cpu()
    assert (quick <= exact + 1e-5 * (1 + exact.abs())).all() and (quick - exact)[
        exact > -10
    ].abs().max() < 1e-5


WIDE = [
    (400, (1, 1.5, 20), (2, 34, 37)),
    (9000, (4, 1, 90), (3, 45, 42)),
    (1e300, (1, 2, 1), (2, 40, 40)),
    (20, (1, 2, 1), (1, 13, 30)),
    (4000, (1, 50, 1), (1, 3, 300)),
    (4000, (2, 1, 1), (1, 130, 140)),
]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("eps", "metric", "shape"), WIDE)
def test_against_the_dense_sum_along_the_borders_and_far_in_the_tails(
    target, dtype, eps, metric, shape
):
    kernel = target.kernel(eps, metric)
    assert wide._route(HalfAngle(*kernel._form, shape[0]), *shape[1:], torch.float32, math.inf)
    f = torch.randn(2, *shape, dtype=dtype) * 30
    f[1] = -math.inf
    f[1, 0, 0, 0] = 0
    cells = torch.cat([torch.arange(shape[2]), torch.randperm(f[0].numel())[:40]])
    gains = dense.log_kernel(kernel, shape, cells)
    for found, given in zip(kernel.log_apply(target(f)), f, strict=True):
        assert_logs_agree(
            found.flatten()[cells], (gains + given.flatten()[:, None]).logsumexp(0), given
        )
    f = torch.rand(shape, dtype=dtype)
    exact = (f.flatten().double()[:, None] * gains.exp()).sum(0)  # a matrix product rounds more
    assert (
        kernel.apply(target(f)).flatten()[cells].cpu() / exact - 1
    ).abs().max() < 16 * torch.finfo(dtype).eps


@pytest.mark.parametrize("shape", [(1, 3, 5), (2, 34, 37)])
def test_no_mass_nan_and_infinity_fill_their_field(target, shape):
    f = torch.zeros(3, *shape)
    f[0], f[1, 0, 0, 0], f[1:, 0, 2, 4] = -math.inf, math.nan, math.inf
    found = target.kernel(400, (1, 1.5, 20)).log_apply(target(f))
    assert found[0].isneginf().all() and found[1].isnan().all() and found[2].isposinf().all()


def test_a_solve_on_the_lattice():
    kernel, given = (
        se2cuda.GibbsKernel(400, (1, 1.5, 20)),
        measures(2, 1, 34, 37).repeat(1, 2, 1, 1) / 2,
    )
    result = se2cuda.barycenter(given.float(), kernel, tol=1e-5)
    assert l1(result.measure, dense.barycenter(kernel, given, [0.5, 0.5], 1e-8)) < 1e-5
