"""Kernels of other distances and powers, and the heat kernel."""

import math
import pickle

import dense
import pytest
import torch
from basics import l1, normalised
from samples import DTYPES, assert_logs_agree, measures, quarter_turn

import se2cuda
from se2cuda import GibbsKernel, HeatKernel
from se2cuda.kernels.base import operator_for


def taxicab(x, y, theta):
    return x.hypot(y) + 2 * theta.abs()


KERNELS = {
    "logarithmic": {"distance": "logarithmic"},
    "combined": {"distance": "combined", "spacing": 0.7},
    "p = 1": {"p": 1},
    "p = 3": {"p": 3},
    "function": {"distance": taxicab, "p": 1.5},
}


def rough(*shape, dtype):
    f = 60 * torch.randn(shape, dtype=dtype)
    return f.masked_fill(torch.rand(shape) < 0.4, -math.inf)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("logarithmic", (2, 3, 3, 5)),
        ("p = 3", (1, 1, 2, 19)),
        ("combined", (2, 8, 9, 18)),
        ("p = 1", (1, 2, 35, 17)),
        ("function", (1, 6, 1, 7)),
    ],
)
def test_against_the_dense_kernel(target, name, shape, dtype):
    kernel, f = target.kernel(1.5, (1, 4, 1.3), **KERNELS[name]), rough(*shape, dtype=dtype)
    assert_logs_agree(kernel.log_apply(target(f)), dense.log_apply(kernel, f), f)
    f = torch.randn(shape, dtype=dtype)
    error = (kernel.apply(target(f)).cpu() - dense.apply(kernel, f)).abs().max()
    assert error < 16 * torch.finfo(dtype).eps * dense.apply(kernel, f.abs()).max()


@pytest.mark.parametrize("name", ["combined", "p = 3"])
def test_steep_planes_and_lone_cells_are_not_pruned_away(target, name):
    kernel, shape = target.kernel(0.5, (1, 6, 2), **KERNELS[name]), (4, 21, 22)
    x, y, theta = (axis.view(shape) for axis in dense.poses(shape))
    lone = torch.full(shape, -math.inf, dtype=torch.float64)
    lone[1, 0, 21] = 0
    f = torch.stack([31 * x - 17 * y + 9 * theta, 40 * (x / 3).sin() * (y / 4).cos(), lone]).float()
    for found, exact, given in zip(
        kernel.log_apply(target(f)), dense.log_apply(kernel, f), f, strict=True
    ):
        assert_logs_agree(found, exact, given)


def test_no_mass_nan_and_infinity_fill_their_field(target):
    f = torch.zeros(3, 2, 2, 3)
    f[0], f[1, 1, 0, 0], f[2, 0, 1, 2] = -math.inf, math.nan, math.inf
    found = target.kernel(1, p=1).log_apply(target(f))
    assert found[0].isneginf().all() and found[1].isnan().all() and found[2].isposinf().all()


@pytest.mark.parametrize("orientations", [2, 6, 8])
@pytest.mark.parametrize("depth", [30, math.inf])
def test_half_of_the_orientations(orientations, depth):
    kernel = GibbsKernel(3, (1, 3, 0.7), distance="combined")
    half = torch.randn(2, orientations // 2, 5, 6, dtype=torch.float64)
    exact = dense.log_apply(kernel, torch.cat([half, half], 1))[:, : orientations // 2]
    assert (operator_for(kernel, orientations)(half, depth) - exact).abs().max() < 1e-10


def matrix(kernel, shape):
    cells = torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape)
    return kernel.log_apply(cells.log()).flatten(1)


@pytest.mark.parametrize(
    "kernel",
    [
        GibbsKernel(1, (1, 3, 2), distance="logarithmic"),
        GibbsKernel(1, (1, 3, 2), distance="exact"),
        GibbsKernel(
            1,
            distance=lambda x, y, t: (
                x * x
                + y * y
                + t * t
                + (t * dense.half_angle(x, y, t, (1, 0, 0))) * (t.abs() > 3) / 4
            ).sqrt(),
        ),
        HeatKernel(1, (1, 3, 2)),
    ],
)
def test_kernels_are_symmetric_at_a_half_turn_too(kernel):
    found = matrix(kernel, (4, 3, 4))
    assert torch.equal(found, found.T)


def test_the_exact_kernel_holds_the_true_distance():
    shape, metric = (6, 4, 5), (1, 4, 1.5)
    poses = torch.stack(dense.poses(shape, 0.8), 1)
    true = se2cuda.geometry.distance(poses[::17, None], poses, metric, kind="exact")
    found = -matrix(GibbsKernel(1, metric, spacing=0.8, distance="exact", p=1), shape)[::17]
    assert torch.allclose(found, true, 2e-3, 1e-9)


@pytest.mark.parametrize("name", KERNELS)
def test_every_solver(name):
    kernel, given = GibbsKernel(2.5, (1, 2, 1), **KERNELS[name]), measures(2, 4, 5, 4)
    found = se2cuda.barycenter(given, kernel, [0.3, 0.7], tol=1e-10).measure
    assert l1(found, dense.barycenter(kernel, given, [0.3, 0.7])) < 1e-8
    result, plan = se2cuda.sinkhorn(*given, kernel, tol=1e-10), dense.plan(kernel, *given)
    linear = -kernel.eps * (plan * dense.log_kernel(kernel, given.shape)).sum()
    assert result.value_linear.item() == pytest.approx(linear.item(), 1e-8)
    assert l1((result.plan_operator @ given[0]).flatten(), plan @ given[0].flatten()) < 1e-10
    step = se2cuda.jko_step(given[0], kernel, se2cuda.PorousMedium(2), tau=4, tol=1e-10).measure
    assert l1(step, dense.jko_step(kernel, given[0], 4, lambda density: 2 * density)) < 1e-8


def test_a_stiff_table_between_distant_masses():
    kernel, given = GibbsKernel(0.01, (1, 2, 1), distance="combined"), torch.zeros(2, 4, 12, 12)
    given[0, 0, :2, :2] = given[1, 1, -2:, -2:] = 0.25
    result = se2cuda.sinkhorn(*given, kernel)
    log_plan = (result.potential_a.flatten()[:, None] + result.potential_b.flatten()) / kernel.eps
    plan = (log_plan.double() + dense.log_kernel(kernel, given.shape)).exp()
    plan = plan[given[0].flatten() > 0][:, given[1].flatten() > 0] / 16
    assert (plan.sum(0) - 0.25).abs().sum() < 1e-2 and (plan.sum(1) - 0.25).abs().sum() < 1e-2


def test_gradients_of_any_order_after_a_call_in_inference_mode():
    kernel, f = GibbsKernel(2, (1, 2, 1), p=1), torch.randn(3, 2, 3, dtype=torch.float64)
    for function in (kernel.apply, kernel.log_apply):
        with torch.inference_mode():
            function(f)
        assert torch.autograd.gradcheck(function, f.clone().requires_grad_())
        assert torch.autograd.gradgradcheck(function, f.clone().requires_grad_())
    assert torch.equal(pickle.loads(pickle.dumps(kernel)).log_apply(f), kernel.log_apply(f))
    assert torch.equal(torch.compile(kernel.log_apply, backend="eager")(f), kernel.log_apply(f))


@pytest.mark.parametrize(
    ("message", "distance"),
    [
        ("must be symmetric", lambda x, y, theta: x.abs() + y.abs()),
        ("negative", lambda x, y, theta: -x.hypot(y)),
        ("NaN", lambda x, y, theta: x / x),
        ("of the shape of x", lambda x, y, theta: 1.0),
    ],
)
def test_a_bad_function(message, distance):
    with pytest.raises(ValueError, match=message):
        GibbsKernel(1, distance=distance).apply(torch.ones(8, 3, 3))


def test_the_plane_heat_kernel_is_a_product_of_bessel_functions_far_into_its_tails():
    from scipy.special import ive

    f = torch.full((1, 40, 50), -math.inf, dtype=torch.float64)
    f[0, 0, 0] = 0
    along_y, along_x = (
        torch.from_numpy(ive(range(n), rate)).log() for n, rate in ((40, 0.5), (50, 2))
    )
    assert (
        HeatKernel(4, (1, 2, 1)).log_apply(f)[0] - along_y[:, None] - along_x
    ).abs().max() < 1e-9


def test_the_heat_kernel_solves_the_heat_equation():
    (w1, w2, w3), eps, n, side = (1, 3, 2), 3, 8, 29
    f = torch.zeros(n, side, side, dtype=torch.float64)
    f[1, 14, 14] = 1
    heat, half = HeatKernel(eps, (w1, w2, w3)), HeatKernel(eps / 2, (w1, w2, w3))
    u = heat.apply(f)
    assert u.sum().item() == pytest.approx(1, abs=1e-9)
    assert (half.apply(half.apply(f)) - u).abs().max() < 1e-10
    assert (heat.apply(quarter_turn(f)) - quarter_turn(u)).abs().max() < 1e-14
    # The mean of exp(2 i theta) decays at a known rate, and drives the spatial covariance.
    x, y, _ = (axis.view(u.shape) - 14 for axis in dense.poses(u.shape))
    t, decay = eps / 4, (2 - 2 * math.cos(4 * math.pi / n)) / (w3 * 2 * math.pi / n) ** 2
    assert (u * (x * x + y * y)).sum().item() == pytest.approx(2 * t * (w1**-2 + w2**-2), 1e-7)
    skew = (w1**-2 - w2**-2) * (1 - math.exp(-decay * t)) / decay
    assert (u * x * y).sum().item() == pytest.approx(skew, 1e-7)


def test_the_heat_kernel_in_the_solvers(monkeypatch):
    kernel, given = HeatKernel(3, (1, 2, 1)), measures(2, 2, 4, 4)
    given = normalised(torch.cat([given, given], 1))
    monkeypatch.setattr(dense, "log_kernel", lambda kernel, shape: matrix(kernel, shape[-3:]))
    found = se2cuda.barycenter(given, kernel, tol=1e-10).measure
    assert l1(found, dense.barycenter(kernel, given, [0.5, 0.5])) < 1e-8
    linear = -kernel.eps * (dense.plan(kernel, *given) * matrix(kernel, (4, 4, 4))).sum()
    assert se2cuda.sinkhorn(*given, kernel, tol=1e-10).value_linear.item() == pytest.approx(
        linear.item(), 1e-8
    )
    step = se2cuda.jko_step(given[0], kernel, se2cuda.PorousMedium(2), tau=4, tol=1e-10).measure
    assert l1(step, dense.jko_step(kernel, given[0], 4, lambda density: 2 * density)) < 1e-8


def test_a_table_that_a_solve_is_the_first_to_need_is_right():
    """The heat kernel makes its table by convolutions, which a recording must not swallow."""
    a, b = torch.rand(2, 4, 5, 6).double().softmax(-1) / 20
    fresh, used = se2cuda.HeatKernel(2.0), se2cuda.HeatKernel(2.0)
    used.log_apply(a)
    assert se2cuda.sinkhorn(a, b, fresh).value == se2cuda.sinkhorn(a, b, used).value
