"""`transport_cost` beside exact solvers: on images, and on sets of poses."""

import time

import numpy as np
import psutil
import pytest
import torch
from basics import normalised
from devices import waiting
from workloads import enlarged_digits

import se2cuda
from se2cuda import geometry

BYTES_A_PAIR = 40  # in POT's network simplex, with the matrix of costs
POSE_METRIC, POSE_GRID = (1.0, 1.5, 3.0), (16, 64, 64)


def by_pot(a, b, costs):
    """Return the least cost by the network simplex, for costs(), which makes the dense matrix."""
    ot = pytest.importorskip("ot")
    if BYTES_A_PAIR * len(a) * len(b) > psutil.virtual_memory().available:
        pytest.skip("the matrix of costs does not fit in memory")
    matrix, start = costs(), time.perf_counter()
    return float(ot.emd2(a, b, matrix, numItermax=10**9)), time.perf_counter() - start


def image_by_pot(a, b):
    cells = np.indices(a.shape).reshape(2, -1).T.astype(float)
    return by_pot(a.ravel(), b.ravel(), lambda: pytest.importorskip("ot").dist(cells))


def image_by_or_tools(a, b):
    """The cost is separable, so mass can move along rows and then columns: 2 side^3 arcs."""
    flow = pytest.importorskip("ortools.graph.python.min_cost_flow").SimpleMinCostFlow()
    side, whole = len(a), 10**9
    sent, taken = (
        np.diff(np.round(whole * x.cumsum()), prepend=0).astype(np.int64) for x in (a, b)
    )
    i, j, k = np.indices((side,) * 3).reshape(3, -1)
    room = np.full(side**3, whole)
    flow.add_arcs_with_capacity_and_unit_cost(
        i * side + j, (side + i) * side + k, room, (j - k) ** 2
    )
    flow.add_arcs_with_capacity_and_unit_cost(
        (side + i) * side + j, (2 * side + k) * side + j, room, (i - k) ** 2
    )
    flow.set_nodes_supplies(np.arange(3 * side**2), np.r_[sent, 0 * sent, -taken])
    start = time.perf_counter()
    assert flow.solve() == flow.OPTIMAL
    return flow.optimal_cost() / whole, time.perf_counter() - start


def compare(benchmark, note, ours, peer, seconds):
    """Time ours, and return its result. An exact solver is slow enough to be timed once."""
    found = benchmark.pedantic(ours, rounds=3, warmup_rounds=1)
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.2g} s; {peer} takes {seconds:.3g} s")
    return found


@pytest.mark.parametrize(
    ("peer", "side"), [("POT", 32), ("POT", 64), ("OR-Tools", 64), ("OR-Tools", 128)]
)
def test_images(benchmark, note, device, peer, side):
    pair = normalised(enlarged_digits(side)[:, None] + 0.1 / side**2)
    exact, seconds = (image_by_pot if peer == "POT" else image_by_or_tools)(*pair[:, 0].numpy())
    pair = pair.to(device)
    ours = waiting(lambda: se2cuda.transport_cost(*pair, rtol=1e-2), device)
    found = compare(benchmark, note, ours, peer, seconds)
    assert found.converged and found.lower <= exact * (1 + 1e-5) and exact <= found.upper


def tracks(count):
    """Two sets of noisy poses along arcs that bend opposite ways, [2, count, 3]."""
    along, aside = torch.rand(2, count).double() - 0.5, torch.randn(2, count).double().clamp(-3, 3)
    bend = torch.tensor([[1.0], [-1.0]])
    y = 32 + bend * (8 - 40 * along**2) + 3 * aside
    heading = (-bend * 1.6 * along).atan() + 0.3 * torch.randn(2, count)
    return torch.stack([32 + 50 * along, y, heading], -1)


@pytest.mark.parametrize("count", [1000, pytest.param(20_000, marks=pytest.mark.large)])
def test_poses(benchmark, note, device, count):
    sets, each = tracks(count), np.full(count, 1 / count)

    def costs():
        rows = (geometry.distance(x[:, None], sets[1], POSE_METRIC) for x in sets[0].split(200))
        return torch.cat([row.square() for row in rows]).numpy()

    def ours():
        a, b = normalised(se2cuda.lift_poses(sets.float().to(device), POSE_GRID))
        return se2cuda.transport_cost(a, b, POSE_METRIC, rtol=1e-2)

    exact, seconds = by_pot(each, each, costs)
    error = compare(benchmark, note, waiting(ours, device), "POT", seconds).value.item() / exact - 1
    note(f"the grid's cost is {error:+.1%} off")
    assert abs(error) < 0.05
