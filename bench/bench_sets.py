"""Transports between sets of poses, beside POT, SciPy and GeomLoss on KeOps with the same cost."""

import math

import psutil
import pytest
import torch
from devices import timed, waiting
from scipy.optimize import linear_sum_assignment

import se2cuda
from se2cuda import PoseSet, geometry

METRIC, EPS = (1.0, 2.0, 1.0), 0.25
BYTES_A_PAIR = 40  # in POT's network simplex, with the matrix of costs
COUNTS = [1500, pytest.param(15_000, marks=pytest.mark.large)]


def walkers(count):
    """Return a forecast at constant velocity and the true poses, [2, count, 3], in metres.

    The walkers are simulated. Each crosses a square of 15 m on a winding way, and gives 30 poses.
    """
    generator = torch.Generator().manual_seed(count)
    people, steps, ahead, seconds = -(-count // 30), 30, 6, 0.4
    noise = torch.randn(people, steps + ahead, generator=generator)
    first, pace, offset = torch.rand(3, people, 1, generator=generator)
    headings = 2 * math.pi * first + 0.15 * noise.cumsum(1)
    moves = seconds * (0.3 + pace)[..., None] * torch.stack([headings.cos(), headings.sin()], 2)
    places = (
        moves.cumsum(1) - 15 * moves[:, :1] + 8 * torch.cat([offset, offset.roll(1)], 1)[:, None]
    )
    guessed = torch.cat([places + ahead * moves, headings[..., None]], 2)[:, :steps]
    true = torch.cat([places, headings[..., None]], 2)[:, ahead:]
    return torch.stack([guessed, true]).flatten(1, 2)[:, :count]


def arcs(count):
    """Return noisy poses along two arcs that bend opposite ways, so that most have far to go."""
    along, aside = torch.rand(2, count) - 0.5, torch.randn(2, count).clamp(-3, 3)
    bend = torch.tensor([[1.0], [-1.0]])
    heading = (-bend * 1.6 * along).atan() + 0.3 * torch.randn(2, count)
    return torch.stack([25 * along, bend * (4 - 20 * along**2) + 1.5 * aside, heading], -1)


def dense_costs(pair):
    if BYTES_A_PAIR * pair.shape[1] ** 2 > psutil.virtual_memory().available:
        pytest.skip("the matrix of costs does not fit in memory")
    rows = (geometry.distance(x[:, None], pair[1], METRIC) for x in pair[0].split(200))
    return torch.cat([row.square() for row in rows]).numpy()


def by_scipy(costs):
    return costs[linear_sum_assignment(costs)].mean()


def by_pot(costs):
    return pytest.importorskip("ot").emd2([], [], costs, numItermax=10**9)


@pytest.mark.parametrize("peer", [by_scipy, by_pot], ids=["SciPy", "POT"])
@pytest.mark.parametrize("count", COUNTS)
def test_cost(benchmark, note, device, count, peer):
    pair = walkers(count).double()
    (costs, making), sets = timed(lambda: dense_costs(pair)), [PoseSet(x.to(device)) for x in pair]
    exact, solving = timed(lambda: peer(costs))
    ours = waiting(lambda: se2cuda.transport_cost(*sets, METRIC, rtol=1e-2), device)
    found = benchmark.pedantic(ours, rounds=3, warmup_rounds=1)
    assert found.converged and found.lower <= exact * (1 + 1e-9) <= found.upper * (1 + 2e-9)
    if benchmark.stats:
        taken = benchmark.stats.stats.median
        note(f"{taken:.2g} s; the peer takes {solving:.2g} s, and its matrix {making:.2g} s")


def by_geomloss(pair, scaling):
    """Each point is a pose with the cosine and sine of half of its heading."""
    geomloss, _ = map(pytest.importorskip, ("geomloss", "pykeops"))
    x, y = ([f"Elem({name},{k})" for k in range(5)] for name in "XY")
    dx, dy, angle = (f"({y[k]}-{x[k]})" for k in range(3))
    cosine, sine = f"({x[3]}*{y[3]}-{x[4]}*{y[4]})", f"({x[4]}*{y[3]}+{x[3]}*{y[4]})"
    turn = f"Min(Concat(Abs({angle}),IntCst(710)/IntCst(113)-Abs({angle})))"
    parts = f"{dx}*{cosine}+{dy}*{sine}", f"{dy}*{cosine}-{dx}*{sine}", turn
    cost = "+".join(
        f"IntCst({w * w:.0f})*Square({part})" for w, part in zip(METRIC, parts, strict=True)
    )
    headings = (pair[..., 2:] + math.pi) % (2 * math.pi) - math.pi
    points = torch.cat([pair[..., :2], headings, (headings / 2).cos(), (headings / 2).sin()], 2)
    loss = geomloss.SamplesLoss(blur=EPS**0.5, scaling=scaling, cost=f"({cost})", backend="online")
    return lambda: loss(*points).item()


@pytest.mark.parametrize(
    ("count", "scaling"),
    [(1500, 0.5), (1500, 0.95), pytest.param(15_000, 0.5, marks=pytest.mark.large)],
)
def test_geomloss(benchmark, note, device, count, scaling):
    pair, kernel = walkers(count).to(device), se2cuda.GibbsKernel(EPS, METRIC)
    by_geomloss(pair[:, :9], scaling)()  # which compiles
    found, seconds = benchmark.pedantic(timed, [by_geomloss(pair, scaling)])
    right = se2cuda.sinkhorn_divergence(*map(PoseSet, pair.double()), kernel, tol=1e-6).item()
    assert 0 < found < 2 * right
    note(f"{seconds:.2g} s, {found / right - 1:+.1%} off")


@pytest.mark.solves
@pytest.mark.parametrize("count", COUNTS)
def test_divergence(in_units, benchmark, note, device, backend, count):
    pair, kernel = walkers(count).to(device), se2cuda.GibbsKernel(EPS, METRIC, backend=backend)
    row = {"case": f"divergence of sets: {count:,} poses"}
    found = in_units(lambda: se2cuda.sinkhorn_divergence(*map(PoseSet, pair), kernel), 3, **row)
    right = se2cuda.sinkhorn_divergence(*map(PoseSet, pair.double()), kernel, tol=1e-6)
    error = abs(found.item() / right.item() - 1)
    assert error < 0.01
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.2g} s, {error:.0e} off")


@pytest.mark.parametrize(("make", "count"), [(walkers, 1500), (arcs, 20_000)])
def test_a_grid_in_their_place(benchmark, note, make, count, spacing=0.5):
    pair = make(count)
    low, high = pair[..., :2].aminmax()
    shape = (16, *[round((high - low).item() / spacing) + 4] * 2)

    def on_a_grid():
        a, b = se2cuda.lift_poses(pair, shape, spacing=spacing, origin=[low.item() - spacing] * 2)
        return se2cuda.transport_cost(a, b, METRIC, spacing=spacing, rtol=1e-2)

    found, seconds = benchmark.pedantic(timed, [on_a_grid])
    right, its_seconds = timed(lambda: se2cuda.transport_cost(*map(PoseSet, pair), METRIC))
    assert found.converged and right.converged
    bias = found.value / right.value - 1
    assert abs(bias) < 0.5
    note(f"{seconds:.2g} s, {bias:+.1%} off; as sets, {its_seconds:.2g} s")
