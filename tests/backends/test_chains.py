"""Steps that share a launch, or a graph, give what they would one by one."""

import random
from unittest import mock

import pytest
import torch
from samples import DTYPES

from se2cuda import backends
from se2cuda.backends import formulas, graphs
from se2cuda.backends.operations import Cellwise, Prolongation, Restriction
from se2cuda.backends.recording import Recorder

SHAPES = [(1, 1, 2, 5, 7), (3, 1, 1, 4, 6), (1, 5, 2, 3, 3), (2, 3, 2, 6, 5), (2, 40, 1, 22, 20)]


def random_steps(memory, shape, seed):
    """Yield steps whose operands are views of one array, in layouts that cut across each other."""
    choose, (problems, members, slices, height, width) = random.Random(seed), shape
    coarse = problems, members, slices, (height + 1) // 2, (width + 1) // 2

    def view(region, *sizes):
        count, layout = torch.Size(sizes).numel(), choose.choice(["dense"] * 5 + ["late", "across"])
        part = memory[region, (3 if layout == "late" else 0) :][:count]
        if layout == "across":
            return part.view(sizes[1], sizes[0], *sizes[2:]).transpose(0, 1)
        return part.view(sizes)

    def like(region, axes):
        return view(region, *(size if k in axes else 1 for k, size in enumerate(shape)))

    whole, by_plan, by_cell = range(5), (0, 1), (0, 2, 3, 4)
    for _ in range(30):
        to, first, second = choose.sample(range(len(memory)), 3)
        if (kind := choose.random()) < 0.15:
            yield Restriction(view(to, *coarse), view(first, *shape))
        elif kind < 0.3:
            yield Prolongation(view(to, *shape), view(first, *coarse), False, kind < 0.22)
        else:
            output = like(to, choose.choice([whole, whole, by_plan, by_cell]))
            other = like(second, choose.choice([whole, by_plan, by_cell, (2, 3, 4), (0,)]))
            share = 0.5 * output.numel() / torch.Size(shape).numel()
            yield Cellwise(formulas.affine, output, (like(first, whole), share, other, share, 0.0))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("fixture", ["emulated", "executed_cuda"])
def test_any_run_of_steps_gives_what_they_would_one_by_one(request, fixture, shape, dtype):
    """The emulator takes the blocks in a random order, and the executor stops at a race."""
    backend = request.getfixturevalue(fixture)
    for seed in range(1 if shape[1] > 9 else 6):
        found = torch.rand(5, torch.Size(shape).numel() + 3, dtype=dtype)
        right = found.double().clone()
        with Recorder(found.device):
            for step in random_steps(found, shape, seed):
                backend.perform(step)
        for step in random_steps(right, shape, seed):
            step.reference()
        torch.testing.assert_close(found.double(), right, rtol=99 * torch.finfo(dtype).eps, atol=0)


def test_small_steps_on_the_same_plans_are_one_launch(emulated):
    fine, coarse, totals = (torch.rand(3, 2, 1, side, side) for side in (28, 14, 1))
    with Recorder(fine.device):
        emulated.perform(Restriction(coarse, fine))
        emulated.perform(Cellwise(formulas.same, totals, (coarse,)))
        emulated.perform(Cellwise(formulas.product, coarse, (coarse, totals)))
        emulated.perform(Prolongation(fine, coarse, adds=True))
    assert emulated.machine.emulator_launches() == 1


def test_a_sum_over_many_members_fills_a_gpu_and_repeats_bit_for_bit(emulated):
    members, sums = torch.randn(1, 3000, 1, 1, 100), torch.empty(3, 1, 1, 1, 1, 100)
    emulated.machine.emulator_configure(8, 1000)
    for total in sums:
        emulated.perform(Cellwise(formulas.same, total, (members,)))
    assert emulated.machine.emulator_blocks() >= len(sums) * 16
    assert all(torch.equal(total, sums[0]) for total in sums)
    torch.testing.assert_close(sums[0], members.sum(1, keepdim=True), rtol=0, atol=1e-4)


def test_triton_replays_a_repeated_step_as_a_graph(triton):
    x = triton(torch.zeros(1, 1, 1, 1, 5))
    backend, recorder = backends.load("triton", x.device), Recorder(x.device)

    def add(number):
        backend.perform(Cellwise(formulas.affine, x, (x, 2.0, 0.0, 0.0, number)))

    def step():
        add(1.0)
        recorder.run("inner", add, 3.0)

    # With no GPU, a graph is the launches themselves.
    captured = mock.Mock(wraps=graphs.captured if x.is_cuda else lambda launch_all, _: launch_all)
    with mock.patch.multiple(graphs, can_capture=lambda _: True, captured=captured), recorder:
        for _ in range(3):
            recorder.run("inner", add, 3.0)
        for _ in range(5):
            recorder.run("step", step)
    right = 21.0
    for _ in range(5):
        right = 2 * (2 * right + 1) + 3
    assert x.flatten().tolist() == [right] * 5 and captured.call_count == 2
