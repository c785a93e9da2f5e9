import itertools
import math

import dense
import pytest
import torch
from basics import l1, normalised
from samples import measures

import se2cuda
from se2cuda import DensityCap, Entropy, PorousMedium, Potential, ProximalMap, gradient_flow

KERNEL = se2cuda.GibbsKernel(0.3, (1, 2, 0.4), spacing=0.3)
SHAPE = (4, 3, 5)
V = torch.linspace(0, 2, 60, dtype=torch.float64).sin().view(SHAPE)
ENERGIES = {
    "porous": (PorousMedium(5), lambda rho: 5 / 4 * rho**4, math.inf),
    "nearly linear": (PorousMedium(1.05), lambda rho: 21 * (rho**0.05 - 1), math.inf),
    "entropy": (Entropy(0.5), lambda rho: 0.5 * rho.log(), math.inf),
    "potential": (Potential(V + 1000), lambda rho: V.flatten(), math.inf),
    "cap": (DensityCap(0.25), torch.zeros_like, 0.25),
    "own": (
        ProximalMap(lambda log, strength, _: log - strength * V),
        lambda rho: V.flatten(),
        math.inf,
    ),
    "sum": (
        DensityCap(0.27) + PorousMedium(2) + Entropy(0.3) + Potential(V) + Entropy(0.2),
        lambda rho: 2 * rho + 0.5 * rho.log() + V.flatten(),
        0.27,
    ),
}


@pytest.mark.parametrize("name", ENERGIES)
@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("debias", [False, True])
def test_against_the_dense_step(name, repeats, debias):
    energy, slope, cap = ENERGIES[name]
    mu = 1.8 * (normalised(measures(2, 3, 5).repeat(2, 1, 1)) if repeats else measures(*SHAPE))
    found = gradient_flow(mu, KERNEL, energy, tau=0.1, steps=2, debias=debias, tol=1e-10)
    assert found.converged and torch.equal(found.measures[0], mu)
    for measure in found.measures[1:]:
        mu = dense.jko_step(KERNEL, mu, 0.1, slope, cap, debias)
        assert l1(measure, mu) < 1e-7


def test_every_backend(target):
    mu, geometry = measures(2, 3, 4), (9.0, (1, 1.5, 1))
    found = se2cuda.jko_step(target(mu), target.kernel(*geometry), Entropy(), tau=1, tol=1e-5)
    assert (
        l1(found.measure, dense.jko_step(se2cuda.GibbsKernel(*geometry), mu, 1, torch.log)) < 1e-4
    )


@pytest.mark.parametrize("m", [1.001, 2, 5, 60])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_porous_prox_over_the_whole_range(m, dtype):
    log_z = torch.tensor([-math.inf, -1e6, -300, -5, -0.7, 0, 1, 30, 300, 1e6], dtype=dtype)
    log_s = PorousMedium(m).prox(log_z, 3.0, 0.5).double()
    pressure = 3 * m / (m - 1) * (log_s - math.log(0.5)).mul(m - 1).exp()
    miss = (log_s - log_z + pressure) / (1 + (m - 1) * pressure)  # a Newton step
    scale = 1 + log_s.abs() + 1 / (m - 1)
    assert log_s[0] == -math.inf and (miss.abs() < 16 * torch.finfo(dtype).eps * scale)[1:].all()


def plane(side, spacing):
    x = (torch.arange(side, dtype=torch.float64) - side // 2) * spacing
    return (x[:, None] ** 2 + x**2)[None]


@pytest.mark.parametrize("debias", [False, True])
def test_variance_under_heat_flow(debias):
    """Entropy adds 2 tau to the variance along an axis in a step, and the paper's eps / 2 more."""
    squares, eps, tau = plane(61, 0.25), 0.1, 0.02
    kernel, start = se2cuda.GibbsKernel(eps, spacing=0.25), normalised((-squares / 2).exp())
    flow = gradient_flow(start, kernel, Entropy(), tau=tau, steps=10, debias=debias, tol=1e-6)
    growth = (flow.measures * squares).sum((1, 2, 3)).diff() / 2
    assert growth.tolist() == pytest.approx([2 * tau + (not debias) * eps / 2] * 10, rel=0.02)


@pytest.mark.parametrize(("steps", "debias"), [(8, False), (8, True), (60, True)])
def test_barenblatt(steps, debias):
    """For m = 2 on the plane, rho = (C - r^2 / (16 sqrt t)) / sqrt t, here at a high density."""
    squares = plane(41, 0.25)

    def profile(t):
        return (40 - squares / (16 * math.sqrt(t))).clamp_min(0) / math.sqrt(t) * 0.25**2

    start, kernel = 4e-5, se2cuda.GibbsKernel(0.04, spacing=0.25)
    flow = gradient_flow(
        profile(start), kernel, PorousMedium(2), tau=4 * start / steps, steps=steps, debias=debias
    )
    end = profile(5 * start)
    assert (
        l1(flow.measures[-1], end) < 0.06 * end.sum() and l1(profile(start), end) > 0.6 * end.sum()
    )


def test_a_slope_moves_a_bump_and_hardly_widens_it():
    x, squares = torch.arange(61.0) - 30, plane(61, 1.0).float()
    start, kernel = normalised((-squares / 18).exp()), se2cuda.GibbsKernel(1.0)
    end = gradient_flow(start, kernel, Potential(-x), tau=0.1, steps=50).measures[-1]
    assert l1(end, start.roll(5, -1)) < 0.04


@pytest.mark.parametrize("walls", [False, True])
def test_a_uniform_measure_stays_beside_borders_and_walls(walls):
    free = torch.ones(4, 10, 12)
    free[:, :7, 5] = not walls
    kernel = se2cuda.GibbsKernel(3.0, (1, 1.5, 1))
    if walls:
        kernel = se2cuda.PathKernel(3.0, (1, 1.5, 1), steps=1, walls=free[0] == 0)
    end = gradient_flow(normalised(free), kernel, Entropy(), tau=0.05, steps=20).measures[-1]
    assert l1(end, normalised(free)) < 1e-3


def test_a_running_cost_still_drives_a_flow_away():
    cost = (torch.arange(12.0) >= 6).expand(8, 12)
    kernel = se2cuda.PathKernel(2.0, steps=1, running_cost=cost)
    end = gradient_flow(torch.ones(1, 8, 12), kernel, Entropy(), tau=0.05, steps=10).measures[-1]
    assert end[..., 6:].sum() < 0.8 * end[..., :6].sum()


def test_a_debiased_flow_on_every_backend(target):
    mu, geometry = measures(2, 3, 4), (9.0, (1, 1.5, 1))
    found = gradient_flow(target(mu), target.kernel(*geometry), Entropy(), tau=1, steps=1, tol=1e-5)
    exact = dense.jko_step(se2cuda.GibbsKernel(*geometry), mu, 1, torch.log, debias=True)
    assert l1(found.measures[1], exact) < 1e-4


@pytest.mark.parametrize(
    ("metric", "advice"),
    [
        ((4, 1, 1), "forwards.*eps=16"),
        ((1, 3, 1), "sideways.*eps=9"),
        ((1, 1, 2), "angle.*eps=9.87"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_an_eps_that_pins_mass_warns_with_one_that_does_not(metric, advice):
    def flow(eps):
        gradient_flow(measures(*SHAPE), se2cuda.GibbsKernel(eps, metric), Entropy(), tau=1, steps=1)

    with pytest.warns(UserWarning, match=advice):
        flow(2.0)
    flow(float(advice.split("=")[1]))


def test_steps_start_warm_and_can_be_taken_one_by_one():
    mu, energy = measures(2, 4, 8, 9, dtype=torch.float32), PorousMedium(2)
    whole = gradient_flow(mu, KERNEL, energy, tau=1.0, steps=12)
    steps = list(itertools.islice(se2cuda.flow_steps(mu, KERNEL, energy, tau=1.0), 12))
    assert torch.equal(torch.stack([step.measure for step in steps]), whole.measures[1:])
    assert whole.n_iter == sum(step.n_iter for step in steps) and whole.converged.shape == (2,)
    torch.testing.assert_close(whole.measures.sum((2, 3, 4)), torch.ones(13, 2), rtol=5e-7, atol=0)
    cold = gradient_flow(steps[-2].measure, KERNEL, energy, tau=1.0, steps=1)
    assert steps[-1].n_iter < cold.n_iter


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_a_flow_that_outruns_its_stencil_matches_steps_from_cold_starts(tol):
    """The slope steepens on the way, so later steps need more of the kernel than the first."""
    x, kernel = torch.arange(96.0), se2cuda.GibbsKernel(1.0)
    mu = (-(x - 6).square() / 4).softmax(0).expand(1, 4, 96) / 4
    given, energy = mu.contiguous(), Potential(-0.05 * x.clamp_max(40).square().expand(4, 96))
    found = gradient_flow(given, kernel, energy, tau=1.0, steps=6, debias=False, tol=tol)
    assert found.converged and torch.equal(given, mu)
    for before, after in itertools.pairwise(found.measures):
        cold = se2cuda.jko_step(before.double(), kernel, energy, tau=1.0, tol=1e-9)
        assert l1(after, cold.measure) < 10 * tol


def test_an_energy_may_change_between_the_steps_that_are_yielded():
    mu, energy = measures(*SHAPE), Potential(V)
    steps = se2cuda.flow_steps(mu, KERNEL, energy, tau=0.1, debias=False, tol=1e-10)
    for values in (V, -V, 3 * V):
        energy.values = values
        mu = dense.jko_step(KERNEL, mu, 0.1, lambda _, v=values: v.flatten(), math.inf, False)
        assert l1(next(steps).measure, mu) < 1e-7


def test_a_wall_holds_no_mass_and_a_cap_is_kept():
    slope = torch.arange(9.0).expand(8, 9).clone()
    slope[2:6, 3] = math.inf
    flow = gradient_flow(
        measures(2, 8, 9), KERNEL, Potential(slope) + DensityCap(0.06), tau=0.5, steps=5
    )
    density = flow.measures[1:] / (0.09 * math.pi)
    assert not density[..., 2:6, 3].any() and density.max().item() == pytest.approx(0.06, rel=1e-3)


def test_stopping_short_warns():
    with pytest.warns(se2cuda.ConvergenceWarning, match="jko_step") as caught:
        step = se2cuda.jko_step(measures(*SHAPE), KERNEL, Entropy(), tau=9, max_iter=2)
    assert not step.converged and caught[0].filename == __file__
