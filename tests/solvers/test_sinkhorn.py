import math

import dense
import pytest
import torch
from basics import METRIC, digits, l1, lifted, normalised
from samples import diracs, measures

import se2cuda
from se2cuda import sinkhorn, sinkhorn_divergence

KERNEL = se2cuda.GibbsKernel(0.6, METRIC, spacing=0.5)
SHAPE = (4, 5, 6)
COST = dense.cost(SHAPE, METRIC, 0.5)


def kl(p, q):
    return (p.xlogy(p) - p.xlogy(q)).sum()


def plan_of(result, a, b, kernel=KERNEL):
    f, g = result.potential_a.double().flatten(), result.potential_b.double().flatten()
    log_plan = (f[:, None] + g) / kernel.eps + dense.log_kernel(kernel, a.shape)
    return (log_plan + a.double().flatten().log()[:, None] + b.double().flatten().log()).exp()


def test_every_backend(target):
    (a, b), geometry = measures(2, 2, 3, 4), (9.0, (1, 1.5, 1))
    result = sinkhorn(target(a), target(b), target.kernel(*geometry), tol=1e-5)
    plan = dense.plan(se2cuda.GibbsKernel(*geometry), a, b)
    exact = (plan * dense.cost(a.shape, geometry[1])).sum() + 9 * kl(
        plan, a.view(-1, 1) * b.flatten()
    )
    assert result.converged and result.value.item() == pytest.approx(exact.item(), abs=1e-7)


@pytest.mark.parametrize("mass", [1.0, 7.0])
@pytest.mark.parametrize("repeats", [False, True])
def test_every_output_against_the_dense_plan(mass, repeats):
    a, b = mass * (
        normalised(measures(2, 2, 5, 6).repeat(1, 2, 1, 1)) if repeats else measures(2, *SHAPE)
    )
    result, plan = sinkhorn(a, b, KERNEL, tol=1e-11), dense.plan(KERNEL, a, b)
    linear, haar = (plan * COST).sum(), torch.tensor((0.25 * math.pi / 2) ** 2, dtype=torch.float64)
    close = lambda found, exact: torch.testing.assert_close(found, exact, rtol=0, atol=1e-7)  # noqa: E731
    close(result.value_linear, linear)
    close(result.value, linear + 0.6 * kl(plan, a.view(-1, 1) * b.flatten()))
    close(result.value_haar, linear + 0.6 * kl(plan, haar))
    close(plan_of(result, a, b), plan)
    close((result.marginal_a, result.marginal_b), (a, b))
    assert result.potential_a.isfinite().all() and result.potential_b.isfinite().all()

    fields = torch.randn(3, *SHAPE, dtype=torch.float64)
    close((result.plan_operator @ fields).flatten(1), fields.flatten(1) @ plan.T)
    close((result.plan_operator.T @ fields.numpy()).flatten(1), fields.flatten(1) @ plan)

    x, y, theta = (axis - axis[:, None] for axis in dense.poses(SHAPE, 0.5))
    turn = torch.atan2(theta.sin(), theta.cos())
    means = torch.cat([result.displacement, result.turn[None]])
    for mean, move in zip(means, (x, y, turn.where(turn.abs() < 3.1, 0)), strict=True):
        close((mean * a).flatten(), (plan * move).sum(1))
    assert means.isfinite().all()


def test_against_pot(ot):
    a, b = normalised(torch.rand(2, *SHAPE, dtype=torch.float64) + 0.01)
    theirs = ot.solve(COST, a.flatten(), b.flatten(), reg=0.6, tol=1e-12, max_iter=10**5)
    ours = sinkhorn(a, b, KERNEL, tol=1e-11)
    torch.testing.assert_close((ours.value, ours.value_linear), (theirs.value, theirs.value_linear))


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:divide by zero")
@pytest.mark.parametrize("penalty", [(2.0, 2.0), (0.3, 9.0), (math.inf, 1.0), (4.0, math.inf)])
@pytest.mark.parametrize("repeats", [False, True])
def test_unbalanced_against_pot(ot, penalty, repeats):
    a, b = torch.rand(2, *SHAPE, dtype=torch.float64) / 50
    a, b = (f[:2].repeat(2, 1, 1) if repeats else f for f in (a, 1.7 * b))
    flat = a.flatten(), b.flatten()
    plan = ot.unbalanced.sinkhorn_unbalanced(
        *flat, COST, 0.6, penalty, stopThr=1e-14, numItermax=10**5
    )
    ours = sinkhorn(a, b, KERNEL, marginal_penalty=penalty, tol=1e-11)
    assert (
        l1(plan_of(ours, a, b), plan) < 1e-8 and l1(ours.marginal_b.flatten(), plan.sum(0)) < 1e-8
    )

    pairs = [(plan, flat[0][:, None] * flat[1]), (plan.sum(1), flat[0]), (plan.sum(0), flat[1])]
    terms = [
        w * (kl(p, q) - p.sum() + q.sum())
        for w, (p, q) in zip((0.6, *penalty), pairs, strict=True)
        if w < math.inf
    ]
    linear = (plan * COST).sum()
    torch.testing.assert_close((ours.value, ours.value_linear), (linear + sum(terms), linear))
    haar = torch.tensor((0.25 * math.pi / 2) ** 2, dtype=torch.float64)
    torch.testing.assert_close(ours.value_haar, linear + 0.6 * kl(plan, haar) + sum(terms[1:]))


def test_a_large_penalty_on_unequal_masses_is_not_slow():
    a, b = measures(2, *SHAPE, dtype=torch.float32)
    result = sinkhorn(a, 4 * b, KERNEL, marginal_penalty=1e5)
    assert result.n_iter < 2 * sinkhorn(
        a, b, KERNEL
    ).n_iter and result.marginal_a.sum().item() == pytest.approx(2, rel=2e-3)


def test_batches_broadcast():
    a, b = measures(2, 1, *SHAPE), measures(3, *SHAPE, dtype=torch.float32)
    result = sinkhorn(a, b, KERNEL, tol=1e-7)
    assert result.converged.shape == result.value_linear.shape == (2, 3)
    assert result.displacement.shape == (2, 3, 2, *SHAPE)
    torch.testing.assert_close(result.value[1, 2], sinkhorn(a[1, 0], b[2], KERNEL, tol=1e-7).value)
    assert sinkhorn(a[:0], b, KERNEL).value_linear.shape == (0, 3)


def test_warm_starts():
    kernel, (a, b) = se2cuda.GibbsKernel(2.0, METRIC), lifted(digits(2, 2))
    cold = sinkhorn(a, b, kernel)
    assert sinkhorn(a, b, kernel, init=cold).n_iter <= 3 < cold.n_iter
    sharper = se2cuda.GibbsKernel(1.9, METRIC)
    warm, fresh = sinkhorn(a, b, sharper, init=cold.potential_b), sinkhorn(a, b, sharper)
    assert warm.n_iter < fresh.n_iter and warm.value.item() == pytest.approx(
        fresh.value.item(), rel=1e-4
    )


@pytest.mark.parametrize("penalty", [None, 3.0, (None, 2.0)])
def test_gradients_by_both_measures(penalty):
    inputs = [(torch.rand(size, 2, 2, 3).double() + 0.1).requires_grad_() for size in (2, 1)]

    def value(a, b):
        b = b if penalty else normalised(b) * a.sum((1, 2, 3), keepdim=True)
        return sinkhorn(a, b, KERNEL, marginal_penalty=penalty, tol=1e-9).value

    assert torch.autograd.gradcheck(value, inputs, fast_mode=True)


@pytest.mark.parametrize("penalty", [None, 3.0])
def test_the_gradient_on_an_empty_cell_is_the_slope_of_adding_mass(penalty):
    a, b = measures(2, *SHAPE)
    direction = diracs(SHAPE, tuple((a == 0).nonzero()[0]), dtype=a.dtype)[0] - a
    value = lambda x: sinkhorn_divergence(x, b, KERNEL, marginal_penalty=penalty, tol=1e-13)  # noqa: E731
    (gradient,) = torch.autograd.grad(value(a.requires_grad_()), a)
    slope = (value(a + 1e-7 * direction) - value(a)) / 1e-7
    assert gradient.isfinite().all() and (gradient * direction).sum().item() == pytest.approx(
        slope.item(), abs=1e-3
    )


def test_only_the_value_has_a_graph_and_it_holds_no_iterations():
    a, b = measures(2, *SHAPE).requires_grad_()
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        result = sinkhorn(a, b, KERNEL, tol=1e-10)
    assert result.n_iter > 10 and sum(saved) == 2 * a.numel() + 4  # the slopes
    others = (
        "value_linear value_haar potential_a potential_b marginal_a marginal_b displacement turn"
    )
    assert not any(getattr(result, name).requires_grad for name in others.split())
    (gradient,) = torch.autograd.grad(result.value, a, create_graph=True)
    with pytest.raises(RuntimeError, match="only once"):
        torch.autograd.grad(gradient.square().sum(), a)


@pytest.mark.parametrize("penalty", [None, 1.0])
def test_divergence_is_symmetric_and_zero_on_the_diagonal(penalty):
    a, b = measures(2, *SHAPE)
    b = b * (2 if penalty else 1)
    firsts, seconds = torch.stack([a, b, a]), torch.stack([b, a, a])
    there, back, same = sinkhorn_divergence(
        firsts, seconds, KERNEL, marginal_penalty=penalty, tol=1e-9
    )
    assert there > 0.01 and abs(there - back) < 1e-9 and abs(same) < 1e-9
