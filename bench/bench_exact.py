"""`transport_cost` beside exact solvers, on images."""

import time

import numpy as np
import pytest
import torch
from basics import normalised
from devices import waiting
from workloads import enlarged_digits

import se2cuda


def image_by_pot(a, b):
    """Return the least cost by the network simplex on all pairs, and its seconds."""
    ot = pytest.importorskip("ot")
    costs = ot.dist(np.indices(a.shape).reshape(2, -1).T.astype(float))
    start = time.perf_counter()
    return float(
        ot.emd2(a.ravel(), b.ravel(), costs, numItermax=10**9)
    ), time.perf_counter() - start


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


def compare(benchmark, note, device, pair, peer):
    """An exact solver is slow enough to be timed once."""
    exact, seconds = (image_by_pot if peer == "POT" else image_by_or_tools)(*pair[:, 0].numpy())
    pair = pair.to(device)
    ours = waiting(lambda: se2cuda.transport_cost(*pair, rtol=1e-2), device)
    found = benchmark.pedantic(ours, rounds=3, warmup_rounds=1)
    assert found.converged and found.lower <= exact * (1 + 1e-5) <= found.upper * (1 + 2e-5)
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.2g} s; {peer} takes {seconds:.3g} s")


@pytest.mark.parametrize(
    ("peer", "side"), [("POT", 32), ("POT", 64), ("OR-Tools", 64), ("OR-Tools", 128)]
)
def test_images(benchmark, note, device, peer, side):
    pair = normalised(enlarged_digits(side)[:, None] + 0.1 / side**2)
    compare(benchmark, note, device, pair, peer)


@pytest.mark.parametrize(("peer", "side"), [("POT", 32), ("OR-Tools", 64), ("OR-Tools", 128)])
def test_short_moves(benchmark, note, device, peer, side):
    three, eight = normalised(enlarged_digits(side)[:, None] + 0.1 / side**2)
    compare(benchmark, note, device, torch.stack([three, three.lerp(eight, 0.02)]), peer)
