"""The measures along a transport, with and without a cap, and samples of plans and paths."""

import copy
import math

import dense
import dense_paths
import pytest
import torch
from basics import METRIC, l1, normalised
from samples import Plain, measures, tracing
from test_walls import KERNEL, OPTIONS, SHAPE, WALLS, dense_plan, within

import se2cuda
from se2cuda import PathKernel, _memory

CAP = 0.15


def cells_of(poses, shape, spacing=1.0, origin=(0, 0)):
    x, y = (((poses[..., k] - origin[k]) / spacing).round().long() for k in (0, 1))
    return ((poses[..., 2] * shape[0] / (2 * math.pi)).round().long() * shape[1] + y) * shape[2] + x


@pytest.mark.parametrize("cap", [None, CAP])
def test_the_measures_and_the_value(target, cap):
    (a, b), options = within((0, 3), (5, 8)), OPTIONS | {"running_cost": 4 * torch.rand(SHAPE)}
    kernel = PathKernel(**options, backend=target.name)
    found = se2cuda.bridge(target(a), target(b), kernel, density_cap=cap, tol=1e-6)
    exact, value = dense_paths.bridge(a, b, options, cap or math.inf)
    assert l1(found.measures, exact) < 1e-4 and found.value.item() == pytest.approx(value, 1e-7)
    assert (exact[1:-1].sum(1).max() > 1.2 * CAP) == (cap is None)


@pytest.mark.parametrize("cap", [None, 40 * 4 * CAP])
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_batch_of_float32_with_any_mass_and_spacing(cap, tol):
    first, second, b = within((0, 3), (0, 2), (5, 8))
    options = OPTIONS | {"spacing": 0.5, "reach": 1.25, "metric": (2, 4, 1.5)}
    given = 40 * torch.stack([first, second])[:, None].float(), 40 * b.float()
    found = se2cuda.bridge(*given, PathKernel(**options), density_cap=cap, tol=tol)
    assert found.measures.shape == (2, 1, 6, *SHAPE) and found.measures.dtype == torch.float32
    for own, a, residual in zip(
        found.measures[:, 0] / 40, (first, second), found.residual, strict=True
    ):
        assert l1(own, dense_paths.bridge(a, b, OPTIONS, CAP if cap else math.inf)[0]) < 60 * tol
        excess = (own[1:-1].sum(1) - (CAP if cap else 1)).clamp_min(0).sum((1, 2)).max()
        assert max(l1(own[0], a), l1(own[-1], b), excess) <= residual + 5e-7
    assert copy.deepcopy(found).sample_paths(3).shape == (2, 1, 3, 6, 3)
    assert se2cuda.bridge(given[0][:0], given[1], KERNEL, density_cap=cap).measures.shape[0] == 0


@pytest.mark.parametrize("cap", [None, 0.07])
@pytest.mark.parametrize("penalties", [(60.0, 60.0), (math.inf, 30.0), (3000.0, math.inf)])
def test_with_a_penalty(cap, penalties):
    a, b = within((0, 3 if penalties[0] == math.inf else 11), (5, 8))
    a, b = 0.4 * a if penalties[0] == math.inf else a, 0.5 * b
    found = se2cuda.bridge(a, b, KERNEL, density_cap=cap, marginal_penalty=penalties, tol=1e-8)
    exact, value = dense_paths.bridge(a, b, OPTIONS, cap or math.inf, penalties=penalties)
    assert l1(found.measures, exact) < 1e-5 and found.value.item() == pytest.approx(value, 1e-7)


@pytest.mark.parametrize("cap", [None, CAP])
@pytest.mark.parametrize("penalty", [7.0, (7.0, None)])
def test_everyone_may_leave_the_view(cap, penalty):
    (a,) = within((0, 3))
    found = se2cuda.bridge(a, 0 * a, KERNEL, density_cap=cap, marginal_penalty=penalty)
    assert found.converged and not found.measures.any() and found.value.item() == pytest.approx(7)
    with pytest.raises(ValueError, match="zero total mass"):
        found.sample_paths(1)


def test_float32_input_cannot_claim_a_residual_under_its_rounding():
    a, b = (x.float() for x in within((0, 3), (5, 8)))
    with pytest.warns(se2cuda.ConvergenceWarning, match="rounding in torch.float32"):
        assert 1e-8 < se2cuda.bridge(a, b, KERNEL, density_cap=CAP, tol=1e-10).residual < 1e-6


def test_one_step_has_no_time_for_a_cap_to_hold():
    (a,), kernel = within((0, 3)), PathKernel(**OPTIONS | {"steps": 1})
    found = se2cuda.bridge(a, a, kernel, density_cap=1e-9, tol=1e-8)
    assert l1(found.measures, torch.stack([a, a])) < 1e-7


@pytest.mark.parametrize("cap", [None, CAP])
@pytest.mark.parametrize("max_iter", [1, 2, 7])
def test_a_solve_that_is_cut_short_says_so(cap, max_iter):
    with pytest.warns(se2cuda.ConvergenceWarning, match=f"max_iter={max_iter}"):
        found = se2cuda.bridge(
            *within((0, 3), (5, 8)), KERNEL, density_cap=cap, tol=0, max_iter=max_iter
        )
    assert found.n_iter == max_iter and found.measures.isfinite().all()


@pytest.mark.parametrize("cap", [0.01, 0.05, 0.07])
@pytest.mark.parametrize("penalty", [None, (None, 50.0), (50.0, None)])
def test_a_crowd_that_cannot_pass_the_door(cap, penalty):
    options = {"density_cap": cap / (3 if penalty else 1), "marginal_penalty": penalty}
    with pytest.raises(ValueError, match="cannot fit under density_cap"):
        se2cuda.bridge(*within((0, 3), (5, 8)), KERNEL, **options, max_iter=500)


def test_memory_is_checked_first(monkeypatch):
    monkeypatch.setattr(_memory, "available", lambda _: 10**9)
    a = torch.ones(16, 100, 100)
    with pytest.raises(MemoryError, match=r"bridge needs at least 1\.3 GB"):
        se2cuda.bridge(a, a, PathKernel(4000.0, steps=2000))


def test_bad_arguments():
    a, b = within((0, 3), (5, 8))
    with pytest.raises(TypeError, match="must be a PathKernel"):
        se2cuda.bridge(a, b, se2cuda.GibbsKernel(2.0))
    with pytest.raises(ValueError, match="density_cap must be positive"):
        se2cuda.bridge(a, b, KERNEL, density_cap=0)
    with pytest.raises(ValueError, match="equal total masses"):
        se2cuda.bridge(a, 2 * b, KERNEL)


@pytest.mark.parametrize("cap", [None, CAP])
def test_sampled_paths_take_only_allowed_hops_and_follow_the_measures(cap):
    (a, b), options = within((0, 3), (5, 8)), OPTIONS | {"running_cost": 30 * torch.rand(SHAPE)}
    found = se2cuda.bridge(a, b, PathKernel(**options), density_cap=cap, tol=1e-6)
    cells = cells_of(found.sample_paths(40_000, origin=(3, -2)), SHAPE, origin=(3, -2))
    assert dense_paths.log_hop(SHAPE, **options)[cells[:, 1:], cells[:, :-1]].isfinite().all()
    for own, measure in zip(cells.T, found.measures.flatten(1), strict=True):
        assert l1(own.bincount(minlength=len(measure)) / len(own), measure) < 0.06
    twice = (found.sample_paths(5, generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(*twice) and found.sample_paths(0).shape == (0, 6, 3)


def test_each_robot_gets_a_route_to_where_the_plan_sends_its_cell():
    a, b = (normalised(x + 0.01 * (x.sum((0, 1)) > 0) * ~WALLS) for x in within((0, 3), (5, 8)))
    starts = torch.tensor([[0.9, 4.2, 0.1], [2.0, 0.0, 3.0]]).double()
    found = se2cuda.bridge(torch.stack([a, a.flip(0)]), b, KERNEL, tol=1e-8)
    routes = found.paths_from(starts[:, None, None].expand(2, 1, 20_000, 3))
    assert routes.shape == (2, 2, 20_000, 6, 3) and torch.equal(routes[:, 1, 7, 0], starts)
    cells, plan = cells_of(routes[:, 0], SHAPE), dense_plan(a, b)
    assert dense_paths.log_hop(SHAPE, **OPTIONS)[cells[..., 1:], cells[..., :-1]].isfinite().all()
    for own in cells:
        goals = own[:, -1].bincount(minlength=len(plan)) / len(own)
        assert l1(goals, plan[:, own[0, 0]] / plan[:, own[0, 0]].sum()) < 0.05


@pytest.mark.parametrize(
    ("start", "complaint"),
    [([4, 3, 0], "no path to b"), ([10, 0, 0], "no path to b"), ([0, -1, 0], "outside the grid")],
)
def test_a_robot_with_no_route_is_named(start, complaint):
    with pytest.raises(ValueError, match=rf"starts\[1\] = .*{complaint}"):
        se2cuda.bridge(*within((0, 3), (5, 8)), KERNEL).paths_from([[0, 0, 0], start])


@pytest.mark.parametrize("yaw", [0.0, 2.5])
def test_routes_keep_their_precision_far_from_the_origin(yaw):
    (a, b), origin = (x.float() for x in within((0, 3), (5, 8))), (4e5, 5.5e6, yaw)
    kernel = PathKernel(**OPTIONS | {"eps": 0.12, "spacing": 0.1, "reach": 0.25})
    found, plan = se2cuda.bridge(a, b, kernel), se2cuda.sinkhorn(a, b, kernel)
    for draw in (found.sample_paths, plan.sample_pairs):
        near, far = (draw(50, origin=x, generator=torch.manual_seed(0)) for x in ((0, 0), origin))
        gaps = (
            se2cuda.geometry.product(torch.tensor(origin, dtype=torch.float64), near.double()) - far
        )
        assert near.dtype == torch.float32 and gaps[..., :2].abs().max() < 1e-6
        assert gaps[..., 2].cos().min() > 1 - 1e-6


def counted(pairs, shape, spacing=1.0):
    """[from, to]"""
    cells, size = cells_of(pairs, shape, spacing), math.prod(shape)
    return (cells[:, 0] * size + cells[:, 1]).bincount(minlength=size**2).view(size, size) / len(
        pairs
    )


@pytest.mark.parametrize("options", [{}, {"p": 1}])
def test_sampled_pairs_follow_the_plan(options):
    (a, b), kernel = measures(2, 3, 3, 4), se2cuda.GibbsKernel(1.0, METRIC, spacing=0.5, **options)
    pairs = se2cuda.sinkhorn(torch.stack([b, a]), b, kernel, tol=1e-8).sample_pairs(200_000)
    assert pairs.shape == (2, 200_000, 2, 3)
    plan = dense.plan(kernel, a, b)
    by_chance = (2 / math.pi * plan / 200_000).sqrt().sum()  # the mean L1 error of a perfect sample
    assert l1(counted(pairs[1], a.shape, 0.5), plan) < 1.2 * by_chance


def test_sampled_pairs_between_walls():
    a, b = (normalised(x * (x > x.max() * 0.8)) for x in within((0, 3), (5, 8)))
    pairs = se2cuda.sinkhorn(a, b, KERNEL, tol=1e-8).sample_pairs(50_000)
    assert l1(counted(pairs, SHAPE), dense_plan(a, b).T) < 0.03
    assert not WALLS[pairs[..., 1].long(), pairs[..., 0].long()].any()


def test_sampled_pairs_say_which_robot_goes_where_on_a_large_map():
    starts = torch.tensor([[50.0, 60, 0], [70, 64, 0], [58, 80, math.pi / 2]])
    goals = starts + torch.tensor([3.0, -2, 0])
    a, b = (se2cuda.lift_poses(poses, (8, 200, 200)) for poses in (starts, goals))
    pairs = se2cuda.sinkhorn(a, b, se2cuda.GibbsKernel(2.0, METRIC)).sample_pairs(50)
    assert (pairs[:, 1] - pairs[:, 0] - torch.tensor([3.0, -2, 0])).abs().max() < 1e-5


def long_hall():
    """Two groups whose shares must cross, so that the scalings travel far."""
    walls, (a, b) = torch.zeros(26, 70, dtype=torch.bool), torch.zeros(2, 3, 26, 70).double()
    walls[8:18, 20:50] = True
    a[0, 2:5, 2:5], a[0, 21:24, 2:5], b[1, 2:5, 65:68], b[2, 21:24, 65:68] = 9, 1, 1, 9
    return normalised(a), normalised(b), {"eps": 14.0, "steps": 28, "reach": 4.0, "walls": walls}


@pytest.mark.parametrize("penalty", [None, 3000.0])
def test_a_corridor_changes_no_result(penalty):
    a, b, options = long_hall()
    ends, kernel = (torch.stack([a, b]), torch.stack([b, a])), PathKernel(**options)
    with tracing() as trace:
        found = se2cuda.sinkhorn(*ends, kernel, marginal_penalty=penalty, tol=1e-7)
    assert "corridor" in {entry.kernel for entry in trace}
    right = se2cuda.sinkhorn(*ends, Plain(kernel), marginal_penalty=penalty, tol=1e-7)
    torch.testing.assert_close(found.value, right.value, rtol=1e-10, atol=0)
    assert (
        l1(found.potential_a.where(ends[0] > 0, 0), right.potential_a.where(ends[0] > 0, 0)) < 0.01
    )


def test_every_backend_takes_a_corridor(target):
    """A few cells move a little, on a floor that is just large enough for one."""
    a, b = torch.zeros(2, 1, 64, 64).double()
    a[0, 30, 30:32], b[0, 31, 31:33] = 0.5, torch.tensor([0.3, 0.7]).double()
    kernel, own = (PathKernel(4.0, steps=4, reach=1.5, backend=n) for n in (target.name, "cpu"))
    with tracing() as trace:
        found = se2cuda.sinkhorn(target(a), target(b), kernel, tol=1e-5)
    assert "corridor" in {entry.kernel for entry in trace}
    right = se2cuda.sinkhorn(a, b, Plain(own), tol=1e-7)
    assert found.value.item() == pytest.approx(right.value.item(), rel=1e-6)
