"""`VolumeKernel` and every solver on it, against dense matrices and closed forms."""

import math
import pickle

import pytest
import torch
from basics import l1, normalised
from samples import DTYPES, tracing

import se2cuda
from se2cuda import SinkhornLoss, VolumeKernel, barycenter, sinkhorn, sinkhorn_divergence

SHAPE, SPACING, EPS = (6, 5, 7), (2.5, 0.8, 1.1), 3.0
KERNEL = VolumeKernel(EPS, spacing=SPACING)
CLOSE = {"rtol": 1e-5, "atol": 1e-6}


def places(shape, spacing=SPACING):
    lines = (step * torch.arange(n).double() for step, n in zip(spacing, shape, strict=True))
    return torch.cartesian_prod(*lines)


def costs(shape, spacing=SPACING):
    return (places(shape, spacing)[:, None] - places(shape, spacing)).square().sum(2)


class Dense(se2cuda.Kernel):
    """The same matrix, of which the solvers know nothing."""

    def log_apply(self, f, adjoint=False):
        return (f.flatten(1)[:, None] - costs(f.shape[1:]) / EPS).logsumexp(2).view_as(f)


def blob(shape, centre, width, spacing=(1, 1, 1)):
    squares = (places(shape, spacing) - torch.tensor(centre)).square().sum(1)
    return (-squares / (2 * width**2)).softmax(0).view(shape).float()


def sparse(count, shape=SHAPE):
    return normalised(torch.rand(count, *shape).double() * (torch.rand(count, *shape) < 0.5))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("shape", "eps"),
    [(SHAPE, EPS), ((1, 6, 9), EPS), ((9, 1, 1), 0.01), ((3, 4, 2), 1e-14), ((130, 2, 3), 4e3)],
)
def test_both_convolutions_are_the_dense_ones(target, dtype, shape, eps):
    kernel, gains = VolumeKernel(eps, spacing=SPACING, backend=target.name), -costs(shape) / eps
    f, rounding = torch.randn(2, *shape, dtype=dtype), torch.finfo(dtype).eps
    right = (f.double().flatten(1) @ gains.exp()).view_as(f)
    error = (kernel.apply(target(f)).cpu() - right).abs().max()
    assert error < 20 * rounding * f.abs().max() * gains.exp().sum(1).max()
    logs = (60 * f).masked_fill(f < 0, -math.inf)
    right = (logs.double().flatten(1)[:, None] + gains).logsumexp(2).view_as(f)
    error = (kernel.log_apply(target(logs)).cpu() - right).abs()
    assert (error < 20 * rounding * (logs.max() + right.abs())).all()


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_a_value_that_is_not_finite_fills_its_own_field_alone(target, value):
    logs = torch.full((2, *SHAPE), -math.inf)
    logs[0, 1, 2, 3], logs[1, 0, 0, 0] = value, 0
    found = VolumeKernel(0.1, backend=target.name).log_apply(target(logs)).cpu()
    torch.testing.assert_close(found[0], torch.full(SHAPE, value), equal_nan=True)
    assert found[1].isfinite().all()


def test_the_cost_matrix():
    torch.testing.assert_close(KERNEL.cost_matrix(SHAPE), costs(SHAPE))


@pytest.mark.parametrize("penalty", [None, 8.0])
def test_a_transport_is_the_dense_one(target, penalty):
    a, b = sparse(2)
    kernel = VolumeKernel(EPS, spacing=SPACING, backend=target.name)
    found = sinkhorn(target(a), target(b), kernel, marginal_penalty=penalty, tol=1e-8)
    power, f, g = 1 / (1 + EPS / (penalty or math.inf)), *torch.zeros(2, a.numel()).double()
    gains, (log_a, log_b) = -costs(SHAPE) / EPS, (x.flatten().log() for x in (a, b))
    for _ in range(800):
        f = -power * (gains + log_b + g).logsumexp(1)
        g = -power * (gains + log_a + f).logsumexp(1)
    plan = (gains + (log_a + f)[:, None] + log_b + g).exp()
    moves = ((gains + log_b + g).softmax(1) @ places(SHAPE) - places(SHAPE)).flip(1).T
    torch.testing.assert_close(found.value_linear.cpu(), (plan * costs(SHAPE)).sum(), **CLOSE)
    torch.testing.assert_close(found.displacement.cpu().flatten(1), moves, **CLOSE)
    moved = (found.plan_operator @ target(a)).cpu().flatten()
    torch.testing.assert_close(moved, plan @ a.flatten(), **CLOSE)
    assert not found.turn.any()


@pytest.mark.parametrize("options", [{}, {"marginal_penalty": 5.0}, {"debias": True}])
def test_a_barycenter_and_its_gradient_are_those_of_the_dense_kernel(options):
    halves = normalised(torch.rand(2, 2, 3, 5).double() + 0.1)
    given, probe = torch.cat([halves, halves], 1).requires_grad_(), torch.randn(4, 3, 5)  # no fold
    found = []
    for kernel in (KERNEL, Dense(EPS)):
        centre = barycenter(normalised(given), kernel, [0.3, 0.7], tol=1e-7, **options).measure
        found.append([centre, *torch.autograd.grad((centre * probe).sum(), given)])
    torch.testing.assert_close(*found, rtol=1e-4, atol=2e-5)


def test_nothing_wraps_and_the_box_changes_nothing():
    a, b = torch.zeros(2, 40, 12, 14).double()
    a[30:33, 2:5, 3:6] = b[37:40, 2:5, 3:6] = normalised(torch.rand(3, 3, 3).double())
    assert sinkhorn_divergence(a, a.roll(-30, 0), KERNEL).item() == pytest.approx(75**2, 1e-3)
    for pair in ((a, b), (a * (torch.arange(40) == 30)[:, None, None],) * 2):
        boxed, whole = (
            sinkhorn(pair[0] + floor, pair[1] + floor, KERNEL, marginal_penalty=900.0, tol=1e-9)
            for floor in (0, 1e-100)
        )
        for name in ("value", "value_haar", "marginal_a"):
            torch.testing.assert_close(getattr(boxed, name), getattr(whole, name), **CLOSE)
        answer = -EPS / (1 + EPS / 900) * KERNEL.log_apply(pair[0].log() + boxed.potential_a / EPS)
        torch.testing.assert_close(boxed.potential_b, answer, **CLOSE)


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((48, 20, 20), (1, 1, 1)), ((13, 50, 45), (4, 1, 1)), ((60, 9, 31), (0.8, 5, 1.5))],
)
def test_the_levels_serve_any_spacing(shape, spacing):
    extent = torch.tensor(shape) * torch.tensor(spacing)
    a = blob(shape, (0.3 * extent).tolist(), 5, spacing)
    b = (blob(shape, (0.6 * extent).tolist(), 3, spacing) + a.flip(0)) / 2
    kernel = VolumeKernel(2.0, spacing=spacing)
    with tracing() as trace:
        found = sinkhorn(a, b, kernel)
    assert found.n_iter < 70 and max(entry.levels for entry in trace) >= 3
    right = sinkhorn(a.double(), b.double(), kernel, tol=1e-6).value
    assert found.value.item() == pytest.approx(right.item(), 1e-3)


def test_mass_under_tol_that_has_far_to_go_in_depth_still_counts():
    a, b = torch.zeros(2, 120, 3, 3)
    a[[0, -1], 1, 1], b[[0, -1], 1, 1] = torch.tensor([0.5, 0.5]), torch.tensor([0.5004, 0.4996])
    found = sinkhorn_divergence(a, b, VolumeKernel(2.0))
    assert found.item() == pytest.approx(4e-4 * 119**2, 0.02)


def test_one_slice_is_the_plane_with_oblong_pixels():
    a, b = sparse(2, (1, 20, 23))
    ours, plane = (
        sinkhorn(a, b, kernel, tol=1e-8)
        for kernel in (KERNEL, se2cuda.GibbsKernel(EPS, (1.1, 0.8, 1)))
    )
    torch.testing.assert_close(ours.value, plane.value, **CLOSE)
    assert (ours.value_haar - plane.value_haar).item() == pytest.approx(-2 * EPS * math.log(0.88))


def test_heat_spreads_alike_along_every_axis_and_a_cap_is_by_volume():
    shape, spacing, centre = (25, 41, 33), (1.5, 1, 1.25), (18, 20, 20)
    start, kernel = blob(shape, centre, 3, spacing), VolumeKernel(3.0, spacing=spacing)
    heat = se2cuda.gradient_flow(start, kernel, se2cuda.Entropy(), tau=0.25, steps=10).measures[-1]
    assert l1(heat, blob(shape, centre, math.sqrt(9 + 2 * 2.5), spacing)) < 0.05
    for cap in (se2cuda.DensityCap(1e-3), se2cuda.DensityCap(1e-3, per="position")):
        capped = se2cuda.jko_step(start, kernel, cap + se2cuda.Entropy(1e-3), tau=1.0).measure
        assert capped.max().item() == pytest.approx(1e-3 * math.prod(spacing), 0.01)


def test_pairs_are_places_drawn_from_the_plan():
    a, b = sparse(2)
    found = sinkhorn(a, b, KERNEL)
    pairs = found.sample_pairs(20_000, origin=(10, 20, 30))
    start = (a.flatten() @ places(SHAPE)).flip(0) + torch.tensor([10, 20, 30])
    assert (pairs[:, 0].mean(0) - start).abs().max() < 0.15
    assert abs(pairs.diff(dim=1).square().sum(2).mean() / found.value_linear - 1) < 0.05


def test_a_kernel_a_result_and_the_loss_outlive_a_pickle():
    a, b = sparse(2)
    result, loss = sinkhorn(a, b, KERNEL), SinkhornLoss(KERNEL, inputs="volumes")
    kernel, twin, its_loss = pickle.loads(pickle.dumps((KERNEL, result, loss)))
    assert kernel.spacing == SPACING and torch.equal(kernel.apply(a), KERNEL.apply(a))
    assert torch.equal(twin.displacement, result.displacement)
    assert torch.equal(its_loss(a[None], b[None]), loss(a[None], b[None]))


def test_the_loss_is_the_mean_divergence_of_the_channels():
    x, y = torch.rand(2, 2, 3, 4, 5, 6).double()
    right = sinkhorn_divergence(normalised(x), normalised(y), VolumeKernel(2.0), tol=1e-8)
    loss = SinkhornLoss(inputs="volumes", tol=1e-8)
    torch.testing.assert_close(loss(5 * x, y), right.mean(1), **CLOSE)
    by_kernel = SinkhornLoss(VolumeKernel(2.0), tol=1e-8)
    torch.testing.assert_close(by_kernel(x[:, 0], y[:, 0]), right[:, 0], **CLOSE)


ONES = torch.ones(1, 8, 8, 8)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("one number, or three", lambda: VolumeKernel(1, spacing=(1, 2))),
        ("spacing must be positive", lambda: VolumeKernel(1, spacing=(1, 0, 1))),
        ("too small", lambda: VolumeKernel(1e-30)),
        ("wraps depth", lambda: SinkhornLoss(se2cuda.GibbsKernel(2), inputs="volumes")(ONES, ONES)),
        ("no lift", lambda: SinkhornLoss(inputs="volumes", lift="ink")),
        (r"\[B, D, H, W\]", lambda: SinkhornLoss(inputs="volumes")(ONES[0], ONES[0])),
        ("channels last", lambda: SinkhornLoss(KERNEL)(ONES[..., None], ONES[..., None])),
        ("for depths", lambda: SinkhornLoss(KERNEL, inputs="images")(ONES, ONES)),
        ("for depths", lambda: se2cuda.image_barycenter(ONES[0], kernel=KERNEL)),
        ("for depths", lambda: se2cuda.pairwise_divergences(ONES[0], kernel=KERNEL)),
        ("for depths", lambda: se2cuda.complete_lines(ONES[0], kernel=KERNEL)),
    ],
)
def test_bad_input(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("solve", [sinkhorn, sinkhorn_divergence])
def test_a_volume_that_cannot_fit_is_refused_first(solve):
    huge = torch.ones(()).expand(4096, 4096, 4096)
    with pytest.raises(MemoryError):
        solve(huge, huge, KERNEL)
