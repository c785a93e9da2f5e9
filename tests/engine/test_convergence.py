"""Awkward problems converge, soon, and to the right answer."""

import math
import random

import dense
import pytest
import torch
from basics import METRIC, l1, normalised
from samples import diracs, scattered

import se2cuda
from se2cuda import GibbsKernel

KERNEL = GibbsKernel(2.0, METRIC)
FAMILIES = ["transport", "one-sided", "unbalanced", "barycenter", "loose barycenter", "flow"]


def bump(side, row, column, width):
    places = torch.arange(side, dtype=torch.float64)
    squares = (places[:, None] - row) ** 2 + (places - column) ** 2
    return normalised((-squares / (2 * width**2)).exp()[None])


def awkward(shape, draw):
    """Points, a faint ground under a spike, masses of any magnitude, a block, or a bump."""
    noise, (x, y, _) = torch.rand(shape, dtype=torch.float64), dense.poses(shape)
    points = scattered(draw.randint(1, 9), shape)[0].double()
    away = (x - draw.random() * shape[2]).hypot(y - draw.random() * shape[1]).view(shape)
    kinds = points, points + 1e-5 * noise, noise**40, (away < 5) + 0 * noise, (-(away**2) / 9).exp()
    masses = normalised(draw.choice(kinds))
    return masses.where(masses > 1e-30, 0)


def random_problem(seed):
    """Returns the solve, and a function that gives its residual by the dense kernel, or None."""
    draw, family = random.Random(seed), FAMILIES[seed % len(FAMILIES)]
    torch.manual_seed(seed)
    orientations = draw.choice([1, 1, 2, 3])
    shape = orientations, draw.randint(6, 20), draw.randint(20, 60 // orientations + 10)
    kernel = GibbsKernel(0.4 * 30 ** draw.random(), (1, draw.choice([1, 2, 5]), draw.uniform(1, 9)))
    dtype, rho = draw.choice([torch.float32, torch.float64]), 3000 ** draw.random()
    given = torch.stack([awkward(shape, draw) for _ in range(draw.randint(2, 4))]).to(dtype)
    if family == "flow":
        ramp = torch.linspace(0, 30 * draw.random(), shape[2]).expand(shape[1:])
        room = draw.choice([2, 20]) / math.prod(shape) / (2 * math.pi / shape[0]) ** (shape[0] > 1)
        energy = draw.choice([se2cuda.DensityCap(room), se2cuda.PorousMedium(2), se2cuda.Entropy()])
        energy, tau = energy + se2cuda.Potential(ramp), kernel.eps * 30 ** draw.random() / 5
        return lambda **o: se2cuda.jko_step(given[0], kernel, energy, tau=tau, **o), None
    if "barycenter" in family:
        weights = [1, *(draw.choice([0, 0.05, 1]) for _ in given[1:])]
        loose = {"marginal_penalty": rho} if "loose" in family else {}
        return lambda **o: se2cuda.barycenter(given, kernel, weights, **loose, **o), None
    penalties = {"transport": (None, None), "one-sided": (rho, None), "unbalanced": (rho, rho)}[
        family
    ]
    a, b = given[0] * (1 if family == "transport" else 0.5), given[1]

    def residual(result):
        logs = result.plan_operator._log_u.double(), result.plan_operator._log_v.double()
        error = 0
        for own, other, measure, price in zip(logs, logs[::-1], (a, b), penalties, strict=True):
            log_measure = measure.double().log()
            wanted = log_measure - (own - log_measure) * (kernel.eps / price if price else 0)
            error += l1((own + dense.log_apply(kernel, other)).exp(), wanted.exp().nan_to_num(0))
        return 2 * error / (a.sum() + b.sum())

    return lambda **o: se2cuda.sinkhorn(a, b, kernel, marginal_penalty=penalties, **o), residual


@pytest.mark.parametrize("first_seed", range(0, 120, 30))
def test_a_sweep_of_random_problems(first_seed):
    counts = []
    for seed in range(first_seed, first_seed + 30):
        solve, residual = random_problem(seed)
        result = solve(max_iter=1500)
        assert result.converged and (residual is None or residual(result) < 1.02e-3), seed
        counts.append(result.n_iter)
    assert sum(counts) < 40 * len(counts)


@pytest.mark.filterwarnings("ignore::se2cuda.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 5, 23, 47])
def test_a_solve_that_is_cut_short_is_finite_and_within_its_limit(max_iter):
    for seed in range(200, 224):
        result = random_problem(seed)[0](max_iter=max_iter)
        answer = result.value if isinstance(result, se2cuda.SinkhornResult) else result.measure
        assert answer.isfinite().all() and result.residual.isfinite(), seed
        assert result.n_iter == max_iter or (result.converged and result.n_iter < max_iter), seed


@pytest.mark.parametrize("seed", range(300, 312))
def test_the_default_tolerance_is_near_the_answer(seed):
    solve, _ = random_problem(seed)
    usual, tight = solve(), solve(tol=1e-6)
    name = "marginal_a" if isinstance(usual, se2cuda.SinkhornResult) else "measure"
    assert tight.converged and l1(getattr(tight, name), getattr(usual, name)) < 1e-2


def test_a_batch_of_hard_problems_is_its_problems():
    a, b = torch.stack([scattered(6, (1, 40, 40)) for _ in range(5)], 1).double()
    found = se2cuda.sinkhorn(a, b, KERNEL, tol=1e-7)
    alone = [se2cuda.sinkhorn(*pair, KERNEL, tol=1e-7).value for pair in zip(a, b, strict=True)]
    torch.testing.assert_close(found.value, torch.stack(alone), rtol=1e-6, atol=0)


@pytest.mark.parametrize(("rho", "weights"), [(100.0, [0.5, 0.5]), (0.5, [0.9, 0.1])])
def test_an_unbalanced_barycenter_of_far_bumps(rho, weights):
    given = torch.stack([bump(20, 3, 3, 1), bump(20, 16, 16, 3)])
    share, log_v = rho / (rho + KERNEL.eps), torch.zeros_like(given)
    log_kernel = dense.log_kernel(KERNEL, given.shape)
    log_weights = torch.tensor(weights).double().log().view(2, 1, 1, 1)

    def convolve(logs):
        return (logs.flatten(1)[:, None] + log_kernel).logsumexp(-1).view(given.shape)

    for _ in range(int(100 + 6 * rho)):
        arrived = convolve(
            given.log() - share * convolve(log_v) - (1 - share) * convolve(0 * log_v)
        )
        log_centre = (log_weights + (1 - share) * arrived).logsumexp(0) / (1 - share)
        log_v = share * (log_centre - arrived)
    found = se2cuda.barycenter(given.float(), KERNEL, weights, marginal_penalty=rho, max_iter=300)
    assert l1(found.measure, log_centre.exp()) < 5e-3 * log_centre.exp().sum()


def test_a_dirac_spreads_under_a_cap():
    mu, cap = diracs((1, 24, 24), (0, 12, 12), dtype=torch.float64)[0], 1 / 300
    step = se2cuda.jko_step(mu, KERNEL, se2cuda.DensityCap(cap), tau=1.0, max_iter=300)
    # One source: the answer is its kernel, times the factor that gives mass 1 under the cap.
    shape, (low, high) = dense.log_apply(KERNEL, mu.log()), (-10.0, 200.0)
    for _ in range(60):
        middle = (low + high) / 2
        exact = (shape + middle).exp().clamp_max(cap)
        low, high = (middle, high) if exact.sum() < 1 else (low, middle)
    assert step.converged and l1(step.measure, exact) < 3e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_penalty_draws_on_a_faint_tail(dtype):
    """With a Dirac on the fixed side, the value is a soft minimum of the costs to it."""
    side = 32 if dtype == torch.float64 else 16
    source, sink = bump(side, 4, 4, 1), diracs((1, side, side), (0, side - 1, side - 1))[0]
    source = source.to(dtype).requires_grad_()
    found = se2cuda.sinkhorn(source, sink.to(dtype), GibbsKernel(2.0), marginal_penalty=(1.0, None))
    logs = source.detach().double().log().requires_grad_()
    costs = dense.cost((1, side, side), (1, 1, 1))[-1].view(logs.shape)
    exact = -3 * (logs - costs / 3).logsumexp((0, 1, 2)) + 3 * (logs.exp().sum() - 1)
    assert found.converged and found.value.item() == pytest.approx(exact.item(), rel=1e-5)
    by_logs = torch.autograd.grad(found.value, source)[0].double() * source.detach()
    assert l1(by_logs, torch.autograd.grad(exact, logs)[0]) < 1e-2


def test_a_weight_of_zero_leaves_the_closed_form():
    draw, kernel = random.Random(0), GibbsKernel(1.0, METRIC)
    for _ in range(40):
        given = torch.stack([awkward((4, 12, 30), draw) for _ in range(2)])
        exact = kernel.log_apply(given[0].log() - kernel.log_apply(0 * given[0])).exp()
        result = se2cuda.barycenter(given, kernel, [1, 0])
        assert l1(result.measure, exact) <= 1.01 * result.residual + 1e-12 <= 1.02e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("distance", [0.3, 0.01])
def test_the_divergence_of_nearly_equal_measures(dtype, distance):
    """For a shift it is the square of the distance."""
    shift = torch.tensor(distance, dtype=torch.float64, requires_grad=True)
    others = torch.stack([bump(64, 32, 32 + shift, 8), bump(64, 32, 36, 8)]).to(dtype)
    value = se2cuda.sinkhorn_divergence(bump(64, 32, 32, 8).to(dtype), others, KERNEL)[0]
    assert value.item() == pytest.approx(distance**2, rel=0.05)
    assert torch.autograd.grad(value, shift)[0].item() == pytest.approx(2 * distance, rel=0.05)


def test_so_is_that_in_a_table():
    images = torch.cat([bump(40, 20, 20 + shift, 5) for shift in (0, 0.01, 3)])
    table = se2cuda.pairwise_divergences(images, kernel=GibbsKernel(2.0), orientations=1)
    assert (table[0, 1] / table[0, 2]).item() == pytest.approx((0.01 / 3) ** 2, rel=0.05)


def test_a_divergence_that_stops_short_of_what_it_needs_says_so():
    a, b = bump(64, 32, 32, 8), bump(64, 32, 32.0001, 8)
    with pytest.warns(se2cuda.ConvergenceWarning, match="that nearly equal measures need"):
        se2cuda.sinkhorn_divergence(a, b, KERNEL, tol=0.1, max_iter=3)
