"""Two real processes on loopback, each with a shard of the measures."""

import datetime
import gc
import math
import os
import sys

import pytest
import torch
import torch.distributed as dist
from basics import l1, normalised
from samples import measures, scattered, tracing

import se2cuda

KERNEL = se2cuda.GibbsKernel(1.0, (1, 1.5, 1))


def inputs():
    torch.manual_seed(1)
    given = normalised(measures(5, 4, 4, 5) + 0.005)
    given[0] = normalised(given[0, :2].repeat(2, 1, 1))  # a shard of this alone could fold
    return given.requires_grad_(), torch.tensor(
        [[0.0, 1, 2, 3, 4], [5, 1, 1, 0, 1]]
    ).double().requires_grad_()


def solve(given, weights, **options):
    eps = torch.ones((), dtype=torch.float64, requires_grad=True)
    result = se2cuda.barycenter(
        given, se2cuda.GibbsKernel(eps, KERNEL.metric), weights, tol=1e-10, **options
    )
    loss = (result.measure * torch.arange(80.0).view(4, 4, 5).sin()).sum()
    return result.measure.detach(), *torch.autograd.grad(loss, (given, weights, eps))


CASES = [(1, False), (0, False), (5, False), (3, True)]  # where the shards meet, and debias
SPOILERS = {
    "measures holds NaN": lambda m: {"measures": m * math.nan},
    "equal total masses": lambda m: {"measures": 2 * m},
    "shape of a measure must be the same": lambda m: {"measures": m[..., 1:]},
    "tol must be the same": lambda m: {"tol": 0.1},
    "kernel must be a GibbsKernel": lambda m: {"kernel": None},
    "weights holds a negative": lambda m: {"weights": -torch.ones(len(m))},
}


def average(shard, group=None):
    """These images are solved on a smaller grid. The first has no negative part."""
    torch.manual_seed(2)
    images, weights = torch.rand(3, 80, 6).double() ** 8, torch.tensor([[1.0, 2, 3], [1, 0, 0]])
    images[0] = 1
    options = {"orientations": 4, "grid": 70, "sharpen": False, "tol": 1e-8}
    return se2cuda.image_barycenter(images[shard], weights[:, shard], group=group, **options)


def stalling(shard, group=None):
    """Far points, for which float32 is too coarse and the first stencil too short."""
    torch.manual_seed(3)
    given = torch.cat([scattered(4, (1, 30, 40)) for _ in range(2)])
    return se2cuda.barycenter(given[shard], KERNEL, tol=1e-6, group=group).measure


def of_volumes(shard, group=None):
    torch.manual_seed(4)
    kernel = se2cuda.VolumeKernel(2.0, spacing=(2, 1, 1))
    return se2cuda.barycenter(measures(3, 7, 9, 6)[shard], kernel, tol=1e-8, group=group).measure


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    wait = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", wait, world_size=2, rank=rank)
    (given, weights), seen = inputs(), {}
    gc.disable()
    holders = sys.getrefcount(dist.group.WORLD)
    for message, spoil in SPOILERS.items():
        arguments = {"measures": given.detach(), "kernel": KERNEL}
        try:
            se2cuda.barycenter(
                **arguments | (spoil(given.detach()) if rank else {}), group=dist.group.WORLD
            )
        except (TypeError, ValueError) as error:
            seen[message] = str(error)
    # An error must leave nothing that holds the group, whose threads would outlive its end.
    left = sys.getrefcount(dist.group.WORLD)
    assert left == holders
    gc.enable()
    for cut, debias in CASES:
        shard = slice(cut, None) if rank else slice(cut)
        with tracing() as trace:
            seen[cut, debias] = solve(
                given[shard], weights[:, shard], debias=debias, group=dist.group.WORLD
            )
        assert any(entry.levels for entry in trace)
    for cut in (0, 1):
        seen["images", cut] = average(slice(cut, None) if rank else slice(cut), dist.group.WORLD)
    for images in (torch.zeros(1, 4, 4), torch.ones(1, 4, 5), torch.ones(4)):
        with pytest.raises(ValueError, match=r"is blank|must be the same|must have the shape"):
            se2cuda.image_barycenter(
                images if rank else torch.ones(1, 4, 4), group=dist.group.WORLD
            )
    for cut in (0, 2):
        shard = slice(cut, None) if rank else slice(cut)
        seen["penalty", cut] = solve(
            given[shard], weights[:, shard], marginal_penalty=3.0, group=dist.group.WORLD
        )
    for cut in (0, 2):
        shard = slice(cut, None) if rank else slice(cut)
        with tracing() as trace:
            seen["stalling", cut] = stalling(shard, dist.group.WORLD)
        assert {entry.dtype for entry in trace} == {torch.float32, torch.float64}
    seen["volumes"] = of_volumes(slice(1, None) if rank else slice(1), dist.group.WORLD)
    torch.save(seen, folder / f"{rank}.pt")
    gc.collect()  # pytest keeps its own errors in cycles
    dist.destroy_process_group()


def test_shards(tmp_path):
    if not dist.is_available():
        pytest.skip("this torch has no distributed package")
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(2)]
    assert all(message in seen[message] for seen in ranks for message in SPOILERS)
    assert all(l1(seen["volumes"], of_volumes(slice(None))) < 1e-6 for seen in ranks)
    for cut in (0, 1):
        assert torch.equal(ranks[0]["images", cut], ranks[1]["images", cut])
        assert l1(ranks[0]["images", cut], average(slice(None))) < 1e-6
    for cut in (0, 2):
        assert torch.equal(ranks[0]["stalling", cut], ranks[1]["stalling", cut])
        assert l1(ranks[0]["stalling", cut], stalling(slice(None))) < 1e-4
    for case in [*CASES, ("penalty", 0), ("penalty", 2)]:
        options = {"marginal_penalty": 3.0} if case[0] == "penalty" else {"debias": case[1]}
        centres, grad_measures, grad_weights, grad_eps = zip(
            *(seen[case] for seen in ranks), strict=True
        )
        assert torch.equal(*centres)
        joined = centres[0], torch.cat(grad_measures), torch.cat(grad_weights, 1), grad_eps[1]
        for found, alone in zip(joined, solve(*inputs(), **options), strict=True):
            assert l1(found, alone) < 1e-6
