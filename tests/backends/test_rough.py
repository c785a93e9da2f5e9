"""The stencils that a solve may take on tensor cores, and fields that rest."""

import math

import dense
import pytest
import torch
from basics import METRIC, digits, l1, lifted
from samples import DTYPES

import se2cuda
from se2cuda import backends
from se2cuda.backends import formulas
from se2cuda.backends.interface import ROUGHNESS, Pruning
from se2cuda.backends.operations import Cellwise
from se2cuda.backends.recording import Recorder
from se2cuda.geometry.half_angle import HalfAngle

KERNEL, ROUGH = se2cuda.GibbsKernel(2.0, METRIC), Pruning(rough=True)


def rough(target, f, kernel=KERNEL, depth=40.0, orientations=None, pruning=ROUGH):
    cost = HalfAngle(*kernel._form, orientations or f.shape[1])
    backend = backends.load(target.name, target(f).device)
    return backend.log_apply(target(f), cost, depth, pruning).cpu()


def assert_roughly(found, exact):
    assert ((found - exact).abs() <= ROUGHNESS + 2e-7 * exact.abs()).all()


@pytest.mark.parametrize(
    ("shape", "metric"),
    [
        ((3, 1, 1), METRIC),
        ((4, 9, 35), METRIC),
        ((8, 31, 5), (1, 4, 1)),
        ((11, 6, 18), (2, 1, 0.3)),
        ((16, 5, 7), METRIC),
        ((36, 3, 4), (1, 1.5, 14)),  # some groups of orientations do not reach one another
    ],
)
def test_a_rough_stencil_is_right_to_its_roughness(target, shape, metric):
    kernel, f = se2cuda.GibbsKernel(2.0, metric), 3 * torch.randn(2, *shape).clamp(-3, 3)
    f[0, 1:, 1::2] = -math.inf
    assert_roughly(rough(target, f, kernel), dense.log_apply(kernel, f))


def test_it_takes_a_folded_field(target):
    f = 2 * torch.randn(1, 6, 7, 17)
    exact = dense.log_apply(KERNEL, f.repeat(1, 2, 1, 1))[:, :6]
    assert_roughly(rough(target, f, orientations=12), exact)


def test_each_group_of_sources_may_have_its_own_peak(target):
    """The turns between the halves cost less than their difference, so both count."""
    kernel, f = se2cuda.GibbsKernel(2.0, (1, 1.5, 1)), torch.randn(2, 16, 3, 4) - 300
    f[0, :8] += 4
    f[1, 8:] += 4
    found, exact = rough(target, f, kernel), dense.log_apply(kernel, f)
    assert ((found - exact).abs() <= ROUGHNESS + 300 * 2**-23).all()


def test_a_sum_is_right_or_else_empty_however_steep_the_field(target):
    f = -9 * torch.arange(40.0).expand(1, 4, 3, 40).contiguous()
    f = torch.cat([f, torch.full_like(f, -math.inf)])
    found, cost = rough(target, f, depth=59.0), HalfAngle(*KERNEL._form, 4)
    exact = backends.load("reference", f.device).log_apply(f.double(), cost, 59.0)
    is_known = found > -math.inf
    assert is_known[0, ..., :8].all() and not is_known[1].any()
    assert_roughly(found[is_known], exact[is_known])


def test_tiles_of_every_height_agree(emulated):
    f, cost = 3 * torch.randn(2, 8, 57, 9), HalfAngle(*KERNEL._form, 8)
    exact = backends.load("reference", f.device).log_apply(f.double(), cost, 20.0)
    for multiprocessors in (0, 2, 4, 132):
        emulated.machine.emulator_configure(multiprocessors, 37)
        assert_roughly(emulated.log_apply(f, cost, 20.0, ROUGH), exact)


def test_a_gpu_with_no_bfloat16_takes_the_plain_stencil(emulated):
    f, cost = torch.randn(1, 4, 6, 7), HalfAngle(*KERNEL._form, 4)
    plain = emulated.log_apply(f, cost, 21.0)
    assert not torch.equal(emulated.log_apply(f, cost, 21.0, ROUGH), plain)
    older = type(emulated)()
    older.machine.emulator_set_architecture(75)
    assert torch.equal(older.log_apply(f, cost, 21.0, ROUGH), plain)


def stencil_and_scaling(backend, logs, measures, factors, output):
    with Recorder(logs.device):
        arrived = backend.log_apply(logs.flatten(0, 1), HalfAngle(*KERNEL._form, 4), 30.0, ROUGH)
        arguments = measures, factors, arrived.view(logs.shape), -0.9
        backend.perform(Cellwise(formulas.scaling, output, arguments))
    return output


@pytest.mark.parametrize("how", ["plain", "shared measure", "over the input", "over the measure"])
def test_the_rescaling_after_it_is_right_wherever_it_goes(target, how):
    logs, measures = torch.randn(2, 3, 4, 9, 18), torch.rand(2, 3, 4, 9, 18).sub(0.1).clamp_min(0)
    measures, factors = measures[:, : 1 if "shared" in how else 3], torch.randn(2, 3, 1, 1, 1)
    arrived = dense.log_apply(KERNEL, logs.flatten(0, 1)).view(logs.shape)
    exact = measures.log() + factors - 0.9 * arrived
    given = [target(x.clone()) for x in (logs, measures, factors)]
    output = given["measure" in how] if "over" in how else torch.empty_like(given[0])
    found = stencil_and_scaling(backends.load(target.name, output.device), *given, output).cpu()
    torch.testing.assert_close(found.double(), exact, rtol=0, atol=ROUGHNESS)


def test_a_stencil_and_its_rescaling_are_one_launch(emulated):
    given = *torch.rand(2, 2, 3, 4, 5, 6), torch.rand(2, 3, 1, 1, 1), torch.empty(2, 3, 4, 5, 6)
    stencil_and_scaling(emulated, *given)  # which packs the weights
    emulated.machine.emulator_configure(2, 1000)
    stencil_and_scaling(emulated, *given)
    assert emulated.machine.emulator_launches() == 1


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("depth", "is_rough"), [(30.0, True), (30.0, False), (math.inf, False)])
def test_fields_that_rest_leave_the_others_as_they_were(target, depth, is_rough, dtype):
    f, resting = torch.randn(6, 3, 5, 18, dtype=dtype), torch.tensor([1, 0, 1], dtype=dtype)
    right = rough(target, f, depth=depth, pruning=Pruning(rough=is_rough))
    f[:2], f[4:] = math.nan, 1e30
    found = rough(target, f, depth=depth, pruning=Pruning(rough=is_rough, resting=target(resting)))
    assert torch.equal(found[2:4], right[2:4])


@pytest.mark.parametrize("tol", [1e-3, ROUGHNESS, 5e-6])
def test_a_solve_on_tensor_cores_takes_no_more_iterations(emulated, tol):
    pair = lifted(torch.cat([digits(3, 1), digits(8, 1)])[:, ::2, ::2], 8)
    right, found = (
        se2cuda.barycenter(pair, se2cuda.GibbsKernel(1.0, METRIC, backend=name), tol=tol)
        for name in ("cpu", "cuda")
    )
    assert found.converged and found.n_iter <= right.n_iter + 2
    assert l1(found.measure, right.measure) < 3 * tol
