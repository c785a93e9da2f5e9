"""Transports between sets of poses, beside POT, SciPy and GeomLoss on KeOps with the same cost."""

import math
import time

import pytest
import torch
from devices import waiting
from scipy.optimize import linear_sum_assignment

import se2cuda
from se2cuda import PoseSet, geometry

METRIC, EPS = (1.0, 2.0, 1.0), 0.25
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


def dense_costs(pair):
    rows = (geometry.distance(x[:, None], pair[1], METRIC) for x in pair[0].split(200))
    return torch.cat([row.square() for row in rows]).numpy()


def by_scipy(costs):
    return costs[linear_sum_assignment(costs)].mean()


def by_pot(costs):
    return pytest.importorskip("ot").emd2([], [], costs, numItermax=10**9)


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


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
def test_geomloss(note, device, count, scaling):
    pair, kernel = walkers(count).to(device), se2cuda.GibbsKernel(EPS, METRIC)
    by_geomloss(pair[:, :9], scaling)()  # which compiles
    found, seconds = timed(by_geomloss(pair, scaling))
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
    assert (error := abs(found.item() / right.item() - 1)) < 0.01
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.2g} s, {error:.0e} off")


@pytest.mark.parametrize(("spacing", "orientations"), [(0.5, 16), (0.25, 32)])
def test_the_bias_of_a_grid(note, spacing, orientations):
    pair = walkers(1500)
    origin, side = (
        pair[..., :2].min().item() - 1,
        round((pair[..., :2].max() - pair[..., :2].min() + 2).item() / spacing),
    )
    grids = se2cuda.lift_poses(
        pair, (orientations, side, side), spacing=spacing, origin=(origin, origin)
    )
    found = se2cuda.transport_cost(*grids / grids[0].sum(), METRIC, spacing=spacing, rtol=2e-2)
    bias = found.value / se2cuda.transport_cost(*map(PoseSet, pair), METRIC).value - 1
    assert found.converged
    note(f"{bias:+.0%}")
