"""What the whole kernel may leave out for a solver, against the dense sum."""

import math

import dense
import pytest
import torch
from basics import METRIC, l1, normalised
from samples import DTYPES, assert_logs_agree, measures, tracing

import se2cuda
from se2cuda import backends
from se2cuda.backends.interface import UNPRUNED, Pruning
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.kernels.truncation import whole_from_stencil


def tile_masses(masses):
    tiles = torch.nn.functional.avg_pool2d(masses, 4, ceil_mode=True, divisor_override=1)
    return (tiles / tiles.mean((1, 2, 3), keepdim=True)).log()


KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def waves(shape, dtype, phase=0.0):
    x, y, theta = dense.poses(shape)
    return (25 * (x / 5 + phase).sin() * (y / 4).cos() + theta.sin()).view(1, *shape).to(dtype)


@pytest.mark.parametrize("shape", [(2, 7, 10), (4, 19, 23)])
@pytest.mark.parametrize("cut", [-math.inf, -9, -4])
@pytest.mark.parametrize("dtype", DTYPES)
def test_no_more_is_lost_than_the_cut_allows(target, shape, cut, dtype):
    f = waves(shape, dtype)
    masses = (-12 * torch.rand(f.shape, dtype=dtype)).exp()
    masses[..., :4, 4:], masses[:, 1, 4:, :4] = 0, 0
    backend, cost = backends.load(target.name, target(f).device), HalfAngle(*KERNEL._form, shape[0])
    found = backend.log_apply(
        target(f), cost, math.inf, Pruning(cut, -3.0, target(tile_masses(masses)))
    ).cpu()
    exact, wanted = dense.log_apply(KERNEL, f), masses > 0
    if cut == -math.inf:
        assert_logs_agree(found[wanted], exact[wanted], f)
        return
    lost = -(found - exact)[wanted].expm1()
    assert lost.min() > -1e-4 and lost.max() < 0.2
    assert (lost * masses[wanted]).sum() / masses.sum() < math.exp(cut) / 4
    assert target.name == "reference" or (found[..., :4, 4:] == -math.inf).all()


class Listed:
    """Pruned sums of one grid that share their pair lists."""

    def __init__(self, target, shape, words=64):
        tiles = (1, shape[0], *(-(-side // 4) for side in shape[1:]))
        self.target, self.cost = target, HalfAngle(*KERNEL._form, shape[0])
        self.lists = target(torch.zeros(*tiles, words, dtype=torch.int32))

    def __call__(self, f, searches, cut=-9.0):
        backend = backends.load(self.target.name, self.lists.device)
        pruning = Pruning(cut, -3.0, None, self.lists, searches)
        return backend.log_apply(self.target(f), self.cost, math.inf, pruning).cpu()


def assert_little_is_lost(found, f):
    lost = -(found - dense.log_apply(KERNEL, f)).expm1()
    assert lost.min() > -1e-4 and lost.max() < 2e-3


@pytest.mark.parametrize("shape", [(2, 7, 22), (4, 19, 23)])
@pytest.mark.parametrize("words", [4, 7, 64], ids=["no room", "some overflow", "ample"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_kept_pairs_serve_a_field_that_has_hardly_moved(target, shape, words, dtype):
    listed = Listed(target, shape, words)
    for phase, lift, searches in [(0, 0, False), (0.01, 3, False), (2, 0, True), (2, -200, False)]:
        f = waves(shape, dtype, phase) + lift
        assert_little_is_lost(listed(f, searches), f)


@pytest.mark.parametrize("words", [7, 64], ids=["some overflow", "ample"])
def test_pairs_found_in_float32_serve_a_solve_that_has_widened(target, words):
    shape = (4, 19, 23)
    listed = Listed(target, shape, words)
    listed(waves(shape, torch.float32), True)
    for phase, searches in [(0.01, False), (2, True), (2, False)]:
        f = waves(shape, torch.float64, phase)
        assert_little_is_lost(listed(f, searches), f)


def test_kept_pairs_spare_the_search_but_not_for_the_whole_kernel(target):
    shape = (1, 4, 32)
    listed, f = Listed(target, shape), torch.zeros(1, *shape)
    listed(f, True)
    f[..., 0] = 400  # which reaches far beyond the lists
    exact = dense.log_apply(KERNEL, f)
    assert target.name == "reference" or (listed(f, False) < exact - 50).any()
    assert_logs_agree(listed(f, False, cut=-math.inf), exact, f)
    assert_little_is_lost(listed(f, True), f)


@pytest.mark.parametrize("eps", [2.0, 0.4, 0.03], ids=["own type", "float64", "term by term"])
@pytest.mark.parametrize("words", [4, 9, 64], ids=["no room", "some overflow", "ample"])
@pytest.mark.parametrize("shape", [(4, 9, 600), (6, 45, 50)])
def test_lists_of_steep_sparse_fields_that_move_and_lose_tiles(instruction_set, shape, words, eps):
    """The rows span several bundles, and many tiles have their cells in a line."""
    kernel, x = se2cuda.GibbsKernel(eps, METRIC), dense.poses(shape)[0].view(1, *shape).float()
    f = waves(shape, torch.float32) + 9 * x.clamp_max(60)
    f = f.masked_fill(torch.rand(f.shape) < 0.8, -math.inf)
    tiles = (1, shape[0], *(-(-side // 4) for side in shape[1:]))
    lists, cost = torch.zeros(*tiles, words, dtype=torch.int32), HalfAngle(*kernel._form, shape[0])
    backend = backends.load("cpu", f.device)
    calls = [(0, True), (0, False), (300, False), (-300, True), (0, False)]
    for k, (lift, searches) in enumerate([*calls, (0, False), *calls]):
        dtype = torch.float32 if k < len(calls) else torch.float64  # which inherits the lists
        masses = torch.zeros(tiles, dtype=dtype).masked_fill(torch.rand(tiles) < 0.2, -math.inf)
        found = backend.log_apply(
            f.to(dtype) + lift, cost, math.inf, Pruning(-9, -3, masses, lists, searches)
        )
        wanted = masses.repeat_interleave(4, 2).repeat_interleave(4, 3)[..., : shape[1], : shape[2]]
        lost = (kernel.log_apply(f.double() + lift) - found)[wanted == 0]
        assert lost.min() > -1e-3 and lost.max() < 3e-3


@pytest.mark.parametrize("height", [3, 25, 400], ids=["no search", "some", "out of range"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_deep_stencil_and_a_search_make_the_whole_kernel(target, height, dtype):
    shape = (2, 6, 37)
    f = waves(shape, dtype) * (height / 25)
    f[..., 20:] = f[..., 20:].masked_fill(torch.tensor(height > 3), -math.inf)
    fields, cost = target(f)[None], HalfAngle(*KERNEL._form, shape[0])
    backend = backends.load(target.name, fields.device)

    def apply(logs, _, depth, pruning=UNPRUNED):
        return backend.log_apply(logs[0], cost, depth, pruning)[None]

    found = whole_from_stencil(backend, apply, fields, 0, 20.0, None)
    assert_logs_agree(found[0].cpu(), dense.log_apply(KERNEL, f), f)


def test_a_listed_tile_may_become_empty(target):
    shape = (2, 8, 12)
    listed, f = Listed(target, shape), torch.zeros(1, *shape)
    listed(f, True, cut=-14.0)
    f[:, 0, :4, 4:8] = -math.inf
    assert_little_is_lost(listed(f, False, cut=-14.0), f)


@pytest.mark.parametrize("solver", ["barycenter", "sinkhorn"])
def test_a_pruned_solve_ends_at_the_dense_answer(solver):
    given = measures(2, 2, 6, 36)
    given[0, ..., 10:], given[1, ..., :26] = 0, 0
    given, field = normalised(given), torch.rand(given.shape[1:]).double()
    with tracing() as trace:
        if solver == "barycenter":
            found = se2cuda.barycenter(given, KERNEL, tol=1e-6).measure
            right = dense.barycenter(KERNEL, given, [0.5, 0.5])
        else:
            found = se2cuda.sinkhorn(*given, KERNEL, tol=1e-6).plan_operator @ field
            right = (dense.plan(KERNEL, *given) @ field.flatten()).view_as(field)
    assert "pruned" in {entry.kernel for entry in trace} and l1(found, right) < 3e-5


def test_a_stencil_does_not_hide_nan(target):
    field = target(torch.tensor([[[[0.0, math.nan, 1]]]]))
    smoothed = backends.load(target.name, field.device).log_apply(field, HalfAngle(1, 1, 1, 1), 9.0)
    assert not smoothed.isfinite().any()
