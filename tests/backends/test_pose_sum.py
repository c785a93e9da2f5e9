"""The sums over lists of poses, against the dense matrix of the group's own distance."""

import math

import pytest
import torch
from samples import DTYPES, pose_costs

from se2cuda import backends
from se2cuda.backends.pose_operations import MEANS, BestPairs, PoseSum
from se2cuda.kernels.pose_set import tree_order

WEIGHTS = (0.8, 2.1, 1.3)


def scattered(count, extent, dtype):
    """Return poses in the order of their tree, whose headings may be a turn out."""
    poses = (torch.rand(count, 3) - 0.5) * torch.tensor([extent, extent / 2, 2 * math.pi])
    poses = poses[tree_order(poses[None], torch.ones(1, count, dtype=torch.bool))[0]].double()
    poses[:, 2] += 2 * math.pi * torch.randint(-1, 2, (count,))
    return poses.to(dtype)


def summed(target, poses, logs, others, weights=WEIGHTS, depth=math.inf, **given):
    """Return the sums for logs [problems, members, n], and their means."""
    output = target(logs.new_full((*logs.shape[:2], 1, 1, len(poses)), math.nan))
    means = output.new_full((*logs.shape[:2], 1, MEANS, len(poses)), math.nan)
    arrays = map(
        target, (poses[None, None, None], logs[:, :, None, None], others[None, None, None])
    )
    step = PoseSum(output, *arrays, *weights, depth, **{k: target(x) for k, x in given.items()})
    backend, with_means = backends.load(target.name, output.device), torch.empty_like(output)
    backend.perform(step)
    backend.perform(step._replace(output=with_means, means=means))
    return output[:, :, 0, 0].cpu(), with_means[:, :, 0, 0].cpu(), means[:, :, 0].cpu()


def assert_sums_agree(found, exact, logs):
    """A cost moves by twice the rounding of a heading, which both sums have, and is up to 16."""
    size = exact.abs().maximum(logs[logs.isfinite()].abs().max())
    assert ((found - exact).abs() <= torch.finfo(found.dtype).eps * 64 * (1 + size)).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("count", "other_count"), [(1, 1), (3, 40), (37, 2), (70, 150)])
@pytest.mark.parametrize(("extent", "slope"), [(2, 0), (60, 0), (60, 25)])
def test_the_sum_is_the_dense_one(target, dtype, count, other_count, extent, slope):
    poses, others = scattered(count, extent, dtype), scattered(other_count, extent, dtype)
    logs = torch.randn(2, 2, other_count, dtype=dtype) + slope * others[:, 0]
    logs[0, :, 1::3] = -math.inf
    exact = (logs[:, :, None] - pose_costs(poses, others, WEIGHTS)).logsumexp(3)
    *found, _ = summed(target, poses, logs, others, depth=45.0)
    for each in found:
        assert_sums_agree(each, exact, logs)


def test_many_tiles_with_a_few_far_peaks(target):
    poses, others = scattered(20, 300, torch.float64), scattered(2300, 300, torch.float64)
    logs = torch.zeros(1, 1, 2300).double().index_fill_(2, torch.tensor([7, 1500, 2299]), 4000)
    exact = (logs[:, :, None] - pose_costs(poses, others, WEIGHTS)).logsumexp(3)
    assert_sums_agree(summed(target, poses, logs, others, depth=45.0)[0], exact, logs)


def test_a_depth_loses_no_more_than_the_terms_under_it(target):
    poses, others = scattered(40, 9, torch.float64), scattered(300, 9, torch.float64)
    logs = torch.randn(1, 1, 300).double()
    terms = logs[:, :, None] - pose_costs(poses, others, WEIGHTS)
    kept = terms.where(terms >= terms.amax(3, keepdim=True) - 3, -math.inf)
    found = summed(target, poses, logs, others, depth=3.0)[0]
    assert (kept.logsumexp(3) - 1e-12 <= found).all() and (
        found <= terms.logsumexp(3) + 1e-12
    ).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_means_are_of_the_move_the_gradient_and_the_squares(target, dtype):
    poses, others = scattered(21, 5, dtype), scattered(50, 5, dtype)
    logs, leaf = torch.randn(1, 1, 50, dtype=dtype), poses.double().clone().requires_grad_()
    terms = logs[0] - pose_costs(leaf, others, WEIGHTS)
    (gradient,), shares = torch.autograd.grad(-terms.logsumexp(1).sum(), leaf), terms.softmax(1)
    moves = others.double() - poses.double()[:, None]
    moves[..., 2] = (moves[..., 2] + math.pi) % (2 * math.pi) - math.pi
    squares = torch.stack([pose_costs(poses, others, unit) for unit in torch.eye(3).tolist()], 2)
    move, square = ((x * shares[..., None]).sum(1) for x in (moves, squares))
    found, exact = (
        summed(target, poses, logs, others)[2][0, 0].T,
        torch.cat([move, gradient, square], 1),
    )
    torch.testing.assert_close(found.double(), exact, rtol=0, atol=400 * torch.finfo(dtype).eps)


def test_what_is_absent_unwanted_or_at_rest_may_hold_anything(target):
    poses, others = scattered(35, 8, torch.float32), scattered(40, 8, torch.float32)
    logs, wanted = torch.randn(3, 1, 40), (torch.arange(35) % 20 < 3).float()
    logs[..., 10:34], logs[2] = -math.inf, -math.inf
    exact = (logs[0, 0] - pose_costs(poses, others, WEIGHTS)).logsumexp(1)[wanted > 0]
    others[10:34], poses[wanted == 0], logs[1] = math.nan, math.nan, math.nan
    flags = {"wanted": wanted.view(1, 1, 1, 1, -1), "resting": torch.eye(3)[1].view(3, 1, 1, 1, 1)}
    found, _, means = summed(target, poses, logs, others, **flags)
    assert_sums_agree(found[0, 0, wanted > 0], exact, logs)
    assert (found[0, 0, wanted == 0] == -math.inf).all() and (found[2] == -math.inf).all()
    assert not means[0, 0, :, wanted == 0].any() and not means[2].any()


def test_a_kernel_so_narrow_that_costs_overflow_keeps_equal_poses(target):
    poses = scattered(20, 8, torch.float32).round()
    poses[:, 2], logs = 0, torch.zeros(1, 1, 20)
    exact = (poses[:, None] == poses).all(2).sum(1).log()
    found = summed(target, poses, logs, poses, (1e12, 1e14, 1e15), 30.0)[0]
    torch.testing.assert_close(found[0, 0], exact)


@pytest.mark.parametrize(("count", "other_count", "best"), [(1, 1, 1), (37, 5, 5), (50, 700, 16)])
def test_the_best_pairs_are_those_of_the_dense_matrix(instruction_set, count, other_count, best):
    poses, others = scattered(count, 40, torch.float64), scattered(other_count, 40, torch.float64)
    logs, (terms, places) = 9 * others[:, 1], torch.empty(2, 1, 1, 1, best, count).double()
    arrays = poses[None, None, None], logs.view(1, 1, 1, 1, -1), others[None, None, None]
    backends.load("cpu", poses.device).find_best_pairs(BestPairs(terms, *arrays, *WEIGHTS, places))
    exact = (logs - pose_costs(poses, others, WEIGHTS)).topk(best)
    torch.testing.assert_close(terms[0, 0, 0].T, exact.values)
    assert torch.equal(places[0, 0, 0].T.long(), exact.indices)


@pytest.mark.parametrize("count", [1, 5, 64, 100])
def test_the_tree_puts_held_poses_first_and_neighbours_together(count):
    places, is_held = (
        torch.rand(2, count, 3) * torch.tensor([100, 0, 0]),
        torch.rand(2, count) < 0.7,
    )
    for own, held, order in zip(places[..., 0], is_held, tree_order(places, is_held), strict=True):
        assert sorted(order.tolist()) == list(range(count))
        assert torch.equal(own[order[: held.sum()]], own[held].sort().values)
