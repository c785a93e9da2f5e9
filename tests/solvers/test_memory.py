"""The estimate behind MemoryError covers what a solve allocates."""

import subprocess
import sys
import warnings
import weakref
from unittest import mock

import pytest
import torch
from basics import METRIC, digits, lifted, normalised
from samples import tracing
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import se2cuda
from se2cuda import _memory
from se2cuda.engine import history
from se2cuda.paths import corridor

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


class Allocations(TorchDispatchMode):
    """The most bytes that new tensors held at once."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        given = {id(t.untyped_storage()) for t in tree_leaves(arguments) if torch.is_tensor(t)}
        result = operation(*arguments, **(keywords or {}))
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            if id(tensor.untyped_storage()) not in given:
                self.counted(tensor)
        return result

    def counted(self, tensor):
        if id(storage := tensor.untyped_storage()) not in self.live:
            self.live[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self.live.pop, id(storage))
        self.peak = max(self.peak, sum(self.live.values()))
        return tensor


@pytest.fixture
def estimates(monkeypatch):
    """Gives the sizes that a job asks room for. A history comes on top of the rest."""
    sizes, required = [], []
    monkeypatch.setattr(_memory, "fits", lambda n, _: required.append(n) or sizes.append(n) or True)
    monkeypatch.setattr(history, "fits", lambda n, _: sizes.append(max(required) + n) or True)
    return sizes


def unfolding(count):
    """Lifted digits that do not repeat after a half turn."""
    given = lifted(digits(2, count), 2)
    given[:, 0] = given[:, 0].roll(1, -1)
    return normalised(given)


def peak_of(solve):
    seen, wrap = Allocations(), torch.frombuffer  # which no dispatch mode sees
    counting = mock.patch("torch.frombuffer", lambda *x, **how: seen.counted(wrap(*x, **how)))
    with warnings.catch_warnings(), seen, counting:
        warnings.simplefilter("ignore")
        solve()
    return seen.peak


SOFT_TURNS = se2cuda.GibbsKernel(2.0, (1, 1.5, 0.5))
SOLVES = {
    "many": lambda m: se2cuda.barycenter(m, SOFT_TURNS),
    "stiff": lambda m: se2cuda.barycenter(m, se2cuda.GibbsKernel(2.0, (1, 11, 0.5)), max_iter=64),
    "promoted": lambda m: se2cuda.barycenter(m, SOFT_TURNS, tol=1e-6, max_iter=12),
    "debiased": lambda m: se2cuda.barycenter(m[:2], SOFT_TURNS, debias=True, max_iter=20),
    "path": lambda m: se2cuda.barycenter(m[:2], SOFT_TURNS, torch.rand(9, 2)),
    "transports": lambda m: se2cuda.sinkhorn(m[0], m[1:12], SOFT_TURNS, tol=1e-6),
    "unbalanced": lambda m: se2cuda.sinkhorn_divergence(m[:4], m[4:8], KERNEL, marginal_penalty=99),
    "flow": lambda m: se2cuda.gradient_flow(
        m[:4], SOFT_TURNS, se2cuda.PorousMedium(2), tau=1e4, steps=2
    ),
}


@pytest.mark.parametrize("name", SOLVES)
def test_the_estimate_covers_the_peak_without_much_to_spare(estimates, name):
    given = unfolding(130)
    estimates.clear()
    peak = peak_of(lambda: SOLVES[name](given))
    assert peak <= max(estimates) <= 4 * peak  # it also holds the kernels' scratch, unseen here


def test_and_that_of_a_gradient(estimates):
    given = unfolding(6).requires_grad_()
    centre = se2cuda.barycenter(given, SOFT_TURNS).measure
    peak = peak_of(lambda: centre.backward(torch.randn(centre.shape)))
    assert peak <= estimates[-1] <= 3 * peak


def test_many_measures_need_under_three_times_their_size():
    given = unfolding(100).repeat(240, 1, 1, 1)  # as large as 3,000 digits at 16 orientations
    peak = peak_of(lambda: se2cuda.barycenter(given, SOFT_TURNS, max_iter=4))
    assert peak < 3 * given.nbytes + 30e6  # the scratch of a chunk, which does not grow with them


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_limit_on_the_address_space_is_consulted():
    code = """
import resource, psutil, torch, se2cuda
given = torch.ones(2, 1, 4000, 4000)
room = psutil.Process().memory_info().vms + (1 << 29)
resource.setrlimit(resource.RLIMIT_AS, (room, resource.RLIM_INFINITY))
se2cuda.barycenter(given, se2cuda.GibbsKernel(2.0))
"""
    ended = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False
    )
    assert "MemoryError: barycenter needs at least" in ended.stderr
    assert "0.5 GB is available" in ended.stderr


def test_a_solve_does_without_a_history_that_would_not_fit(monkeypatch):
    a, b = normalised(torch.nn.functional.interpolate(digits(4, 2)[:, None], 260, mode="bilinear"))
    roomy = se2cuda.sinkhorn(a, b, KERNEL)
    monkeypatch.setattr(history, "fits", lambda *_: False)
    with tracing() as trace:
        lean = se2cuda.sinkhorn(a, b, KERNEL)
    assert not trace[-1].history
    assert lean.converged and lean.value.item() == pytest.approx(roomy.value.item(), rel=1e-3)


@pytest.mark.parametrize("cap", [None, 0.02])
def test_a_bridge_takes_about_a_field_for_each_time(estimates, monkeypatch, cap):
    monkeypatch.setattr(corridor, "fits", lambda *_: False)  # which is kept only if there is room
    a = torch.zeros(16, 16, 16).double()
    a[0, :3, :3] = 1 / 9
    kernel = se2cuda.PathKernel(400.0, steps=200, reach=1.5)
    peak = peak_of(lambda: se2cuda.bridge(a, a.flip(1, 2), kernel, density_cap=cap, max_iter=8))
    assert peak <= max(estimates) <= (2 if cap else 1.3) * 201 * a.nbytes


HUGE = torch.ones(1, 1, 1).expand(1, 300_000, 300_000)  # which takes no memory
SMALL = torch.ones(2, 3, 3) / 18
TOO_LARGE = {
    "lift_image": lambda: se2cuda.lift_image(HUGE),
    "lift_ink": lambda: se2cuda.lift_ink(HUGE),
    "lift_vectors": lambda: se2cuda.lift_vectors(HUGE.expand(2, -1, -1)),
    "lift_poses": lambda: se2cuda.lift_poses([[1, 1, 0]], (36, 300_000, 300_000)),
    "lifting x": lambda: se2cuda.SinkhornLoss()(HUGE, HUGE),
    "scaling x": lambda: se2cuda.SinkhornLoss(inputs="measures")(HUGE[None], HUGE[None]),
    "complete_lines": lambda: se2cuda.complete_lines(HUGE[0]),
    "sample_poses": lambda: se2cuda.sample_poses(SMALL, 10**12),
    "sample_pairs": lambda: se2cuda.sinkhorn(SMALL, SMALL, se2cuda.GibbsKernel(2.0)).sample_pairs(
        10**12
    ),
    "sample_paths": lambda: se2cuda.bridge(
        SMALL, SMALL, se2cuda.PathKernel(6.0, steps=2)
    ).sample_paths(10**12),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_what_cannot_fit_is_refused_before_any_work(name):
    with pytest.raises(MemoryError, match=f"{name} needs at least"):
        TOO_LARGE[name]()
