"""What passes between the host and a device, and what a captured graph may rely on."""

import gc
import itertools
import math
import weakref
from unittest import mock

import emulator
import pretend_gpu
import pytest
import torch
from basics import METRIC, digits, l1, lifted
from pretend_gpu import counts, device, isolated
from samples import blobs, measures, tracing

import se2cuda
from se2cuda import _traffic
from se2cuda.images import grid
from se2cuda.kernels import tabulated

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def two_digits():
    pair = torch.stack([digits(3, 1), digits(8, 1)])
    return lifted(torch.nn.functional.interpolate(pair, 64, mode="bilinear")[:, 0])


COUNTED = {
    "barycenter of two digits at 64 pixels": (two_digits, lambda m: se2cuda.barycenter(m, KERNEL)),
    "distance between them": (two_digits, lambda m: se2cuda.sinkhorn(*m, KERNEL)),
    "barycenter of 160 digits": (
        lambda: lifted(digits(2, 160)),
        lambda m: se2cuda.barycenter(m, KERNEL),
    ),
}


@pytest.mark.skipif(emulator.BUILT is None, reason="the emulator is not built")
@pytest.mark.parametrize("name", COUNTED)
@isolated
def test_a_solve_takes_many_launches_for_each_call_and_each_read(name):
    make, solve = COUNTED[name]
    given = make().to(device())
    solve(given)
    counts.clear()
    with pretend_gpu.counting_launches():
        result = solve(given)
    assert result.converged and counts["uploads"] <= 2
    assert counts["launches"] > 10 * counts["native calls"] > 10 * counts["reads"]


@pytest.mark.parametrize("members", [2, 140])
@isolated
def test_each_read_of_a_climb_is_in_the_trace(members):
    given = (two_digits() if members == 2 else lifted(digits(2, members))).to(device())
    counts.clear()
    with tracing() as trace:
        assert se2cuda.barycenter(given, KERNEL, tol=1e-4).converged.item()
    assert (
        counts["reads"] <= 1.5 * len(trace) + 12
    )  # the rest check the input, and fit the stencils
    assert not counts["blocking uploads"]


TABLE = {"p": 1}
SOLVES = {
    "barycenter": lambda m, k, **o: se2cuda.barycenter(m, k, [1, 3], **o).measure,
    "unbalanced": lambda m, k, **o: se2cuda.barycenter(m, k, marginal_penalty=9.0, **o).measure,
    "sinkhorn": lambda m, k, **o: se2cuda.sinkhorn(*m, k, **o).marginal_a,
    "penalised": lambda m, k, **o: se2cuda.sinkhorn(*m, k, marginal_penalty=9.0, **o).marginal_a,
    "divergence": lambda m, k, **o: se2cuda.sinkhorn_divergence(m, m.flip(0), k, **o),
    "loss": lambda m, k, **o: se2cuda.SinkhornLoss(k, orientations=4, **o)(m[:, 0], m[:, 1]),
    "flow": lambda m, k, **o: se2cuda.jko_step(m, k, se2cuda.Entropy(), tau=0.5, **o).measure,
}


@pytest.mark.parametrize("options", [{}, TABLE], ids=["fused", "table"])
@pytest.mark.parametrize("name", SOLVES)
@isolated
def test_the_recipe_for_a_capture_uploads_and_reads_nothing(name, options):
    given, kernel = measures(2, 2, 5, 6).repeat(1, 2, 1, 1) / 2, se2cuda.GibbsKernel(6.0, **options)
    right, there = SOLVES[name](given, kernel, tol=1e-4), given.to(device())
    assert l1(SOLVES[name](there, kernel, tol=0, max_iter=60), right) < 2e-3
    with pretend_gpu.capture():
        found = SOLVES[name](there, kernel, tol=0, max_iter=60)
    assert l1(found, right) < 2e-3


@pytest.mark.parametrize("name", [name for name in SOLVES if name != "loss"])
@isolated
def test_a_volume_can_be_captured(name):
    given, kernel = measures(2, 7, 5, 6), se2cuda.VolumeKernel(6.0, spacing=(2, 1, 1))
    right, there = SOLVES[name](given, kernel, tol=1e-4), given.to(device())
    assert l1(SOLVES[name](there, kernel, tol=0, max_iter=60), right) < 2e-3
    with pretend_gpu.capture():
        found = SOLVES[name](there, kernel, tol=0, max_iter=60)
    assert l1(found, right) < 2e-3


@isolated
def test_a_long_warm_up_keeps_the_weights_that_its_capture_needs():
    def solve(given):
        return se2cuda.barycenter(given, kernel, [1, 3], tol=0, max_iter=100).measure

    given, kernel = (
        lifted(torch.stack([digits(3, 4), digits(8, 4)], 1)),
        se2cuda.GibbsKernel(1.0, METRIC),
    )
    with mock.patch("se2cuda._inputs.capturing_on", lambda _: True):
        right = solve(given)
    given = given.to(device())
    with mock.patch.object(_traffic, "_uploads", _traffic.Resident(1)):  # as a long one fills it
        solve(given)
        with pretend_gpu.capture():
            found = solve(given)
    assert l1(found, right) < 1e-6


@pytest.mark.parametrize("size", [(3, 5), (1, 1), (7, 450), (450, 2), (64, 77)])
@isolated
def test_a_resize_on_a_device_is_that_on_the_cpu(size):
    """It shrinks by up to 400 times, without the kernel that CUDA limits."""
    images, cotangent = torch.rand(2, 301, 400).double(), torch.randn(2, *size).double()
    results = []
    for x in (images.clone(), images.to(device())):
        found = grid.resized(x.requires_grad_(), size)
        results.append([found, *torch.autograd.grad(found, x, cotangent.to(x.device))])
    assert "Upsample" not in found.grad_fn.next_functions[0][0].name()
    torch.testing.assert_close([x.cpu() for x in results[1]], results[0])


@isolated
def test_a_debiased_barycenter_can_be_captured_too():
    def solve(given):
        return se2cuda.barycenter(given, KERNEL, debias=True, tol=0, max_iter=9).measure

    given = measures(2, 3, 4, 4)
    with mock.patch("se2cuda._inputs.capturing_on", lambda _: True):
        right = solve(given)
    given = given.to(device())
    with pretend_gpu.capture():
        found = solve(given)
    assert l1(found, right) < 1e-9


@isolated
def test_a_capture_that_was_not_warmed_up_says_so():
    given = measures(2, 2, 3, 3).to(device())
    with pretend_gpu.capture(), pytest.raises(RuntimeError, match="same call once before"):
        se2cuda.barycenter(given, se2cuda.GibbsKernel(3.0, **TABLE), tol=0, max_iter=2)


@isolated
def test_what_a_capture_has_used_outlives_its_cache_and_its_kernel():
    kernel, field = se2cuda.GibbsKernel(2.0, **TABLE), torch.rand(2, 3, 3).to(device())
    captured, other = (weakref.ref(kernel._form._table(f).costs) for f in (field, field[:, 1:]))
    with pretend_gpu.capture():
        kernel.log_apply(field)
    for width in range(tabulated.KEPT):
        kernel.log_apply(field.repeat(1, 1, 2 + width))
    assert other() is None
    del kernel
    gc.collect()
    assert captured() is not None


@pytest.mark.parametrize("fault", [math.nan, math.inf])
@isolated
def test_a_faulty_proximal_map_is_named(fault):
    calls = itertools.count()
    energy = se2cuda.ProximalMap(
        lambda logs, *_: logs.clamp_max(-3) + (fault if next(calls) > 1 else 0)
    )
    with pytest.raises(ValueError, match="proximal map returned NaN"):
        se2cuda.jko_step(blobs(9)[0].to(device()), KERNEL, energy, tau=1.0, tol=1e-12)


@isolated
def test_float64_comes_only_once_float32_has_run_out():
    with tracing() as trace:
        assert se2cuda.barycenter(blobs(12).to(device()), KERNEL, tol=1e-6).converged.item()
    assert trace[-1].dtype == torch.float64
    assert min(c.error for c in trace if c.dtype == torch.float32 and c.shape[-1] == 40) < 1e-3


@isolated
def test_the_rest_of_the_package_keeps_to_the_device():
    images, results = digits(4, 2)[:, ::2, ::2].double(), []
    for x in (images, images.to(device())):
        f = se2cuda.lift_image(x, 4).abs()
        results.append(
            [
                se2cuda.image_barycenter(x, [[1, 1], [1, 2]], orientations=4, tol=1e-8),
                se2cuda.pairwise_divergences(x, orientations=4, tol=1e-8),
                se2cuda.complete_lines(x, orientations=4, steps=1, tol=1e-8),
                se2cuda.group_erosion(f, f[0, :3, :3, :3]),
                se2cuda.group_convolution(f, f[0, :3, :3, :3]),
                se2cuda.HeatKernel(2.0).apply(f),
            ]
        )
    assert all(found.device == device() for found in results[1])
    torch.testing.assert_close(
        [found.cpu() for found in results[1]], results[0], atol=1e-4, rtol=1e-4
    )


def paths(**options):
    return se2cuda.PathKernel(9.0, steps=4, walls=torch.eye(5, 6).roll(3, 1) > 0, **options)


def on_the_floor():
    given = measures(2, 3, 5, 6) * (torch.eye(5, 6).roll(3, 1) == 0)
    given[..., 3:, :2] = given[..., :3, 3:] = 0  # what the wall cuts off
    return given / given.sum((1, 2, 3), keepdim=True)


@isolated
def test_paths_keep_to_the_device():
    given, results = on_the_floor(), []
    crowd = se2cuda.DensityCap(0.1, per="position")
    for x in (given, given.to(device())):
        cost = x[0, 0].clone().requires_grad_()
        found = se2cuda.bridge(*x, paths(running_cost=cost), density_cap=0.1, tol=1e-8)
        results.append(
            [
                found.measures,
                *torch.autograd.grad(found.value, cost),
                se2cuda.barycenter(x, paths(), tol=1e-8).measure,
                se2cuda.jko_step(x, paths(), crowd, tau=1.0, tol=1e-8).measure,
                se2cuda.motion_update(x, x[0, 0, :, :3]),
                se2cuda.Belief(x, walls=torch.eye(5, 6).roll(3, 1))
                .moved(x[0, 0, :, :3] * 30)
                .masses,
                se2cuda.Belief(x).weighted(x).poses,
                0 * found.sample_paths(3),
                0 * found.paths_from([[0, 0, 0]]),
                *(0 * se2cuda.sinkhorn(*x, k).sample_pairs(3) for k in (KERNEL, paths())),
            ]
        )
    assert all(found.device == device() for found in results[1])
    torch.testing.assert_close([x.cpu() for x in results[1]], results[0], atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("name", ["barycenter", "sinkhorn", "flow", "bridge"])
@isolated
def test_paths_can_be_captured(name):
    solve = SOLVES.get(name, lambda m, k, **o: se2cuda.bridge(*m, k, **o).measures)
    given, kernel = on_the_floor(), paths(running_cost=torch.rand(5, 6))
    right, there = solve(given, kernel, tol=1e-6), given.to(device())
    solve(there, kernel, tol=0, max_iter=30)
    with pretend_gpu.capture():
        found = solve(there, kernel, tol=0, max_iter=30)
    assert l1(found, right) < 1e-4


@isolated
def test_a_corridor_keeps_to_the_device():
    a, b = torch.zeros(2, 1, 64, 64).double()
    a[0, 30, 30:32], b[0, 31, 31:33] = 0.5, torch.tensor([0.3, 0.7]).double()
    kernel = se2cuda.PathKernel(4.0, steps=4, reach=1.5)
    found = se2cuda.sinkhorn(a.to(device()), b.to(device()), kernel, tol=1e-8).value
    assert found.item() == pytest.approx(se2cuda.sinkhorn(a, b, kernel, tol=1e-8).value.item())
