"""A solve is cut to the rooms that hold its mass, and gives what a map of those alone would."""

import pickle

import pytest
import torch
from basics import l1, normalised

import se2cuda
from se2cuda import PathKernel, _memory

ROOM, TIGHT = (slice(1, 7), slice(0, 7)), {"tol": 1e-9}
OPTIONS = {"eps": 9.0, "metric": (1, 1.5, 1), "steps": 3, "reach": 3.0}
SOLVES = {
    "transport": lambda a, b, k: fields(se2cuda.sinkhorn(a, b, k, **TIGHT)),
    "with a penalty": lambda a, b, k: fields(
        se2cuda.sinkhorn(a, b, k, marginal_penalty=9, **TIGHT)
    ),
    "divergence": lambda a, b, k: [se2cuda.sinkhorn_divergence(a, b, k, **TIGHT)],
    "bridge": lambda a, b, k: course(se2cuda.bridge(a, b, k, marginal_penalty=20, **TIGHT)),
    "under a cap": lambda a, b, k: course(se2cuda.bridge(a, b, k, density_cap=0.028, **TIGHT)),
    "convolution": lambda a, b, k: [(k.apply(a) * b).sum(), k.log_apply(a)],
}


def fields(found):
    plan = found.plan_operator @ torch.ones_like(found.marginal_a)
    return found.value, found.potential_a, found.marginal_b, found.displacement, plan


def course(found):
    twin = pickle.loads(pickle.dumps(found))
    routes = twin.sample_paths(5, generator=torch.manual_seed(0))
    return found.value, found.measures, twin.measures, found.paths_from(routes[:, 0]), routes


def on_a_map(has_closet, side=20):
    walls, (a, b) = torch.ones(side, side + 1) > 0, torch.zeros(2, 3, side, side + 1).double()
    walls[ROOM], walls[5, 3], walls[-3:, -3:] = False, True, not has_closet
    for measure in (a, b):
        measure[(..., *ROOM)] = torch.rand(3, 6, 7) * ~walls[ROOM]
    return normalised(a), normalised(b), walls


def both_ways(solve, *fields):
    """Compare it on the map with the same on a map that is cut to the room, and no more."""
    found = solve(*fields)
    right = solve(*(x[..., :8, :8] for x in fields))
    for whole, part in zip(found, right, strict=True):
        is_field = whole.shape[-2:] == fields[0].shape[-2:]
        whole = whole[..., :8, :8] if is_field else whole
        torch.testing.assert_close(whole, part, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("has_closet", [False, True])
def test_results_and_gradients(name, has_closet):
    a, b, walls = on_a_map(has_closet)
    inputs = [x.requires_grad_() for x in (a, b, torch.rand_like(a))]

    def solve(a, b, cost, walls):
        results = SOLVES[name](a, b, PathKernel(**OPTIONS, walls=walls, running_cost=cost))
        return *results, *torch.autograd.grad(results[0], (a, b, cost))

    both_ways(solve, *inputs, walls)


@pytest.mark.parametrize("has_closet", [False, True])
@pytest.mark.parametrize("is_own", [False, True])
def test_barycenters_and_flows(has_closet, is_own):
    a, b, walls = on_a_map(has_closet)

    def solve(given, walls):
        ramp = se2cuda.Potential(torch.arange(float(given.shape[-1])))
        energy = (se2cuda.ProximalMap(ramp.prox) if is_own else ramp) + se2cuda.Entropy()
        kernel = PathKernel(**OPTIONS, walls=walls)
        centre = se2cuda.barycenter(given, kernel, marginal_penalty=9.0, **TIGHT).measure
        by_given = torch.autograd.grad((centre**2 + centre).sum(), given) if is_own else ()
        flow = se2cuda.gradient_flow(given[0], kernel, energy, tau=0.5, steps=2, **TIGHT).measures
        return centre, flow, *(x * ~walls for x in by_given)

    both_ways(solve, torch.stack([a, b]).requires_grad_(is_own), walls)


def test_sampled_pairs_are_on_the_map():
    a, b, walls = on_a_map(False)
    pairs = se2cuda.sinkhorn(a, b, PathKernel(**OPTIONS, walls=walls)).sample_pairs(40_000)
    assert l1(se2cuda.lift_poses(pairs[:, 1], b.shape), b) < 0.07


def test_an_error_names_the_cell_on_the_map():
    a, b, walls = on_a_map(False)
    a[1, 5, 3] = b[1, 4, 3] = b[1, 4, 3] + 1e-9
    with pytest.raises(ValueError, match=r"inside a wall.* a\[1, 5, 3\]"):
        se2cuda.bridge(normalised(a), b, PathKernel(**OPTIONS, walls=walls))


def test_a_bridge_needs_memory_only_for_its_room(monkeypatch):
    a, b, walls = on_a_map(True, side=600)
    monkeypatch.setattr(_memory, "available", lambda _: 10**8)
    found = se2cuda.bridge(a, b, PathKernel(120.0, steps=60, walls=walls))
    assert found.converged and found.sample_paths(2).shape == (2, 61, 3)
    with pytest.raises(MemoryError, match="on the whole map"):
        _ = found.measures
