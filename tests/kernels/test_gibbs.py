"""Every backend's Gibbs kernel against the dense sum."""

import math

import dense
import pytest
import torch
from basics import METRIC
from samples import DTYPES, assert_logs_agree, mirror, quarter_turn

from se2cuda.kernels.base import operator_for

GRIDS = [
    ((8, 7, 10), 2.0, METRIC, 1.0),
    ((5, 13, 3), 0.5, (1.0, 5.0, 2.5), 1.0),
    ((3, 6, 19), 0.4, (2.0, 1.0, 0.5), 0.125),
    ((1, 35, 21), 3.0, (1.0, 2.0, 1.0), 1.0),
    ((2, 1, 70), 1.0, (1.0, 1.0, 0.2), 1.0),
    ((13, 2, 1), 5.0, METRIC, 1.0),
    ((1, 1, 1), 1.0, METRIC, 1.0),
    ((9, 11, 12), 9.0, (1.0, 2.0, 4.0), 1.0),
]
grids = pytest.mark.parametrize(("shape", "eps", "metric", "spacing"), GRIDS)
dtypes = pytest.mark.parametrize("dtype", DTYPES)


def hard_fields(shape):
    """Flat, rough, sparse, steep, curved, and a single cell."""
    x, y, theta = (axis.view(shape) for axis in dense.poses(shape))
    sparse = (40 * torch.randn(shape)).masked_fill(torch.rand(shape) < 0.8, -math.inf)
    single = torch.full(shape, -math.inf)
    single[-1, 0, -1] = sparse[0, 0, 0] = 3
    steep, curved = 25 * x - 12 * y + 9 * theta, 0.4 * (x * x + y * y)
    return torch.stack([torch.rand(shape), 60 * torch.randn(shape), sparse, steep, curved, single])


@grids
@dtypes
def test_apply(target, shape, eps, metric, spacing, dtype):
    kernel, f = target.kernel(eps, metric, spacing=spacing), torch.randn(2, *shape, dtype=dtype)
    found, exact = kernel.apply(target(f)), dense.apply(kernel, f)
    assert found.dtype == dtype
    largest = dense.apply(kernel, torch.ones(shape)).max() * f.abs().max()
    assert (found.cpu() - exact).abs().max() <= 8 * torch.finfo(dtype).eps * largest


@grids
@dtypes
def test_log_apply(target, shape, eps, metric, spacing, dtype):
    kernel, fields = target.kernel(eps, metric, spacing=spacing), hard_fields(shape).to(dtype)
    found, exact = kernel.log_apply(target(fields)), dense.log_apply(kernel, fields)
    for item in zip(found, exact, fields, strict=True):
        assert_logs_agree(*item)


@pytest.mark.parametrize(
    ("shape", "eps", "dtype", "which"),
    [
        ((3, 5, 6), 2.0, torch.float32, [2]),
        ((2, 3, 6), 2.0, torch.float64, [1]),
        ((1, 18, 35), 1.0, torch.float32, [3]),
        ((2, 5, 6), 0.2, torch.float32, [1, 3]),
        ((2, 3, 6), 0.01, torch.float32, [2]),
        ((1, 5, 6), 1e-30, torch.float32, [2]),
        ((1, 5, 3), 0.01, torch.float64, [1, 5]),
    ],
)
def test_log_apply_on_each_path(target, shape, eps, dtype, which):
    kernel, fields = target.kernel(eps, METRIC), hard_fields(shape)[which].to(dtype)
    assert_logs_agree(kernel.log_apply(target(fields)), dense.log_apply(kernel, fields), fields)


@pytest.mark.parametrize("eps", [1e-30, 1e-6, 1e-2, 0.7, 1e4, 1e30])
@pytest.mark.parametrize("metric", [METRIC, (1.0, 40.0, 0.1)])
def test_log_apply_at_any_eps(target, eps, metric):
    kernel, fields = target.kernel(eps, metric), hard_fields((4, 6, 9)).float()
    found, exact = kernel.log_apply(target(fields)), dense.log_apply(kernel, fields)
    for item in zip(found, exact, fields, strict=True):
        assert_logs_agree(*item)


def test_log_apply_where_costs_overflow(target):
    f = torch.randn(4, 5, 6).masked_fill(torch.rand(4, 5, 6) < 0.5, -math.inf)
    found = target.kernel(1e-300, METRIC).log_apply(target(f))
    torch.testing.assert_close(found.cpu(), f)


@pytest.mark.parametrize("level", [-3e38, -1e20, 1e20, 3e38])
def test_log_apply_at_the_ends_of_the_range(target, level):
    kernel, f = target.kernel(2.0, METRIC), torch.randn(2, 3, 6, 7)
    f[0] = level
    f[1, :, 2:, 3:] = level
    found, exact = kernel.log_apply(target(f)), dense.log_apply(kernel, f)
    for item in zip(found, exact, f, strict=True):
        assert_logs_agree(*item)


def test_many_small_terms_are_not_skipped(target):
    """Each far cell gives the centre 2e-9 of its sum, and together they give 1e-5 of it."""
    kernel, side = target.kernel(64.0), 72
    offsets = torch.arange(side, dtype=torch.float64) - 36
    f = (offsets[:, None] ** 2 + offsets**2) / 64 - 20
    f[36, 36] = 0
    found = kernel.log_apply(target(f[None].float()))[0, 36, 36].item()
    assert found == pytest.approx(math.log1p((side * side - 1) * math.exp(-20)), abs=8e-6)


@pytest.mark.parametrize("place", [(3, 39), (60, 41), (70, 8)])
def test_a_peak_at_the_edge_of_its_reach(target, place):
    """The peak matters 24 pixels away, where a search that starts nearby could first miss it."""
    kernel, shape = target.kernel(2.5), (1, 72, 66)
    f = torch.zeros(2, *shape)
    f[:, 0, place[0], place[1]] = torch.tensor([180.0, 250.0])
    x, y, _ = dense.poses(shape)
    away = torch.hypot(x - x.min() - place[1], y - y.min() - place[0])
    cells = ((away - 23).abs() < 4).nonzero()[::7, 0]
    exact = (dense.log_kernel(kernel, shape, cells) + f.flatten(1)[..., None]).logsumexp(1)
    assert_logs_agree(kernel.log_apply(target(f)).flatten(1)[:, cells], exact, torch.tensor(30.0))


def test_log_apply_of_nothing_and_of_too_much(target):
    f = torch.zeros(4, 2, 5, 7)
    f[0], f[1, 1, 2, 3], f[2, 0, 4, 6] = -math.inf, math.inf, math.nan
    kernel = target.kernel(0.9)
    found = kernel.log_apply(target(f)).cpu()
    assert (found[0] == -math.inf).all() and (found[1] == math.inf).all() and found[2].isnan().all()
    assert_logs_agree(found[3], dense.log_apply(kernel, f[3]), f[3])


@pytest.mark.parametrize("scale", [1e-36, 1e36])
def test_apply_is_relative_to_the_largest_input(target, scale):
    kernel, f = target.kernel(2.0, METRIC), (torch.rand(4, 5, 6) + 0.1) * scale
    assert (kernel.apply(target(f)).cpu() / dense.apply(kernel, f) - 1).abs().max() < 2e-6


def test_apply_near_the_largest_number(target):
    f = torch.tensor([[[3e38, 0, 0, 0, -3e38]]])
    torch.testing.assert_close(target.kernel(1e-3).apply(target(f)).cpu(), f)


def test_apply_is_its_own_adjoint(target):
    kernel, (f, g) = target.kernel(1.5, (1, 3, 2)), target(torch.randn(2, 6, 9, 8).double())
    assert (kernel.apply(f) * g).sum().item() == pytest.approx(
        (f * kernel.apply(g)).sum().item(), rel=1e-12
    )


@pytest.mark.parametrize("move", [quarter_turn, mirror])
@pytest.mark.parametrize("operation", ["apply", "log_apply"])
def test_equivariance(target, move, operation):
    smooth = getattr(target.kernel(2.0, (1, 3, 2)), operation)
    f = target(5 * torch.randn(8, 6, 9, dtype=torch.float64))
    torch.testing.assert_close(smooth(move(f)), move(smooth(f)), rtol=0, atol=2e-13)


@pytest.mark.parametrize("depth", [40.3, math.inf])
@pytest.mark.parametrize("orientations", [2, 6, 8])
def test_folded_fields(target, orientations, depth):
    kernel, half = target.kernel(2.0, (1, 2, 1)), torch.randn(orientations // 2, 7, 6).double()
    found = operator_for(kernel, orientations)(target(half), depth)
    exact = dense.log_apply(kernel, torch.cat([half, half]))[: len(half)]
    assert_logs_agree(found, exact, half)


def test_stencil_is_the_truncated_sum_or_says_nothing(target):
    kernel, f = target.kernel(2.0, METRIC), 100 + torch.randn(2, 4, 5, 30)
    f[1, :, :, 8:] -= 300
    found = operator_for(kernel, 4)(target(f), 9.1).cpu()
    gains = dense.log_kernel(kernel, f.shape)
    exact = (f.flatten(1)[:, None] + gains.masked_fill(gains < -9.1, -math.inf)).logsumexp(-1)
    trusted = found > -math.inf
    assert trusted[0].all() and trusted[1, :, :, :8].all()
    assert_logs_agree(found[trusted], exact.view(f.shape)[trusted], f)


@dtypes
def test_a_field_that_starts_off_a_vector_boundary(target, dtype):
    kernel, f = target.kernel(2.0, METRIC), target(torch.randn(1 + 3 * 5 * 8, dtype=dtype))
    view = f[1:].view(3, 5, 8)
    assert torch.equal(kernel.apply(view), kernel.apply(view.clone()))


def test_batch_shapes_and_strides(target):
    kernel, f = target.kernel(2.0, METRIC), target(torch.randn(7, 2, 3, 5, 8))
    view = f.permute(1, 2, 3, 4, 0)[..., 1:, ::2, 2:].expand(1, 2, 3, 4, 4, 5)
    for smooth in (kernel.apply, kernel.log_apply):
        assert torch.equal(smooth(view), smooth(view.contiguous()))
        torch.testing.assert_close(smooth(view)[0, 1, 2], smooth(view[0, 1, 2]))
        assert smooth(f[:0]).shape == f[:0].shape
