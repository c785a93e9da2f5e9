"""What is accepted, and what is refused with a message that names the argument and the cause."""

import math

import numpy as np
import pytest
import torch
from samples import measures

import se2cuda
from se2cuda import GibbsKernel, barycenter, group_convolution, image_barycenter, lift_image

KERNEL = GibbsKernel(2.0)
GOOD = torch.full((2, 2, 3, 4), 1 / 24)


def spoiled(value, index=(1, 0, 0, 0)):
    tensor = GOOD.clone()
    tensor[index] = value
    return tensor


def step(energy):
    return se2cuda.jko_step(GOOD, KERNEL, energy, tau=1)


BAD_VALUES = {
    "eps must be positive and finite, not 0": lambda: GibbsKernel(0),
    "eps must be positive and finite, not nan": lambda: GibbsKernel(math.nan),
    "eps must be positive and finite, not inf": lambda: GibbsKernel(math.inf),
    "spacing must be positive": lambda: GibbsKernel(1, spacing=-1),
    r"metric\[1\] must be positive": lambda: GibbsKernel(1, (1, 0, 1)),
    "metric must be three numbers, not 2": lambda: GibbsKernel(1, (1, 1)),
    "distance must be": lambda: GibbsKernel(1, distance="taxicab"),
    "p must be": lambda: GibbsKernel(1, p=0.5),
    "backend must be one of": lambda: GibbsKernel(1, backend="gpu"),
    r"f must have the shape \[..., N, H, W\]": lambda: KERNEL.apply(torch.ones(3, 3)),
    "none of those axes empty": lambda: KERNEL.log_apply(torch.ones(3, 0, 3)),
    "measures holds NaN": lambda: barycenter(spoiled(math.nan), KERNEL),
    "measures holds an infinite": lambda: barycenter(spoiled(math.inf), KERNEL),
    "measures holds a negative": lambda: barycenter(spoiled(-1e-9), KERNEL),
    r"measures\[1\] has zero total mass": lambda: barycenter(spoiled(0, 1), KERNEL),
    "total mass of measures.* beyond the range": lambda: barycenter(spoiled(3e38, 1), KERNEL),
    "measures must have equal total masses": lambda: barycenter(spoiled(0.0425), KERNEL),
    r"measures must have the shape \[..., n, N": lambda: barycenter(GOOD[0], KERNEL),
    "items of measures must share a shape": lambda: barycenter([GOOD[0], GOOD[0].mT], KERNEL),
    "weights holds a negative": lambda: barycenter(GOOD, KERNEL, [2, -1]),
    "weights holds NaN": lambda: barycenter(GOOD, KERNEL, [1, math.nan]),
    "weights must not all be zero": lambda: barycenter(GOOD, KERNEL, [[1, 1], [0, 0]]),
    r"weights must have the shape \[..., 2\]": lambda: barycenter(GOOD, KERNEL, [1, 1, 1]),
    "measures .3. and weights .4. do not broadcast": lambda: barycenter(
        GOOD.expand(3, *GOOD.shape), KERNEL, torch.ones(4, 2)
    ),
    "measures on cpu and weights on meta": lambda: barycenter(
        GOOD, KERNEL, torch.ones(2, device="meta")
    ),
    "tol must be": lambda: barycenter(GOOD, KERNEL, tol=-1),
    "max_iter must be at least 1": lambda: barycenter(GOOD, KERNEL, max_iter=0),
    "orientations must be at least 1": lambda: lift_image(GOOD, 0),
    "image holds NaN": lambda: lift_image(spoiled(math.nan)),
    r"images\[1\] is blank": lambda: image_barycenter(spoiled(0, 1)[:, 0]),
    "images holds a negative": lambda: image_barycenter(spoiled(-1)[:, 0]),
    r"images must have the shape \[..., n, H, W\]": lambda: image_barycenter(GOOD[0, 0]),
    "kernel must be .* odd": lambda: group_convolution(GOOD, torch.ones(1, 2, 3)),
    "kernel has 3 channels, but f has 2": lambda: group_convolution(GOOD, torch.ones(3, 1, 1, 1)),
    "f on cpu and kernel on meta": lambda: group_convolution(GOOD, GOOD[0, :1, :, :1].to("meta")),
    "b holds NaN": lambda: se2cuda.sinkhorn(GOOD, spoiled(math.nan), KERNEL),
    r"a\[1\] has zero total mass": lambda: se2cuda.sinkhorn(spoiled(0, 1), GOOD, KERNEL),
    "a and b must have equal total masses": lambda: se2cuda.sinkhorn_divergence(
        GOOD, 1.01 * GOOD, KERNEL
    ),
    "a and b must be on one grid": lambda: se2cuda.sinkhorn(GOOD, GOOD.mT, KERNEL),
    "a .2. and b .4. do not broadcast": lambda: se2cuda.sinkhorn(
        GOOD, GOOD.repeat(2, 1, 1, 1), KERNEL
    ),
    "a on cpu and b on meta": lambda: se2cuda.sinkhorn(GOOD, GOOD.to("meta"), KERNEL),
    "marginal_penalty must be positive": lambda: se2cuda.sinkhorn(
        GOOD, GOOD, KERNEL, marginal_penalty=0
    ),
    "one number for a divergence": lambda: se2cuda.sinkhorn_divergence(
        GOOD, GOOD, KERNEL, marginal_penalty=(1, 2)
    ),
    "init must have the shape": lambda: se2cuda.sinkhorn(GOOD[0], GOOD[0], KERNEL, init=GOOD),
    "field must end in": lambda: se2cuda.sinkhorn(GOOD, GOOD, KERNEL).plan_operator @ GOOD.mT,
    "m must be finite and above 1": lambda: se2cuda.PorousMedium(1),
    "tau must be positive": lambda: se2cuda.flow_steps(GOOD, KERNEL, se2cuda.Entropy(), tau=0),
    "mu holds a negative": lambda: se2cuda.jko_step(spoiled(-1), KERNEL, se2cuda.Entropy(), tau=1),
    "leaves room for a mass of only": lambda: step(se2cuda.DensityCap(1e-3)),
    "potential .* does not fit": lambda: step(se2cuda.Potential(torch.ones(4, 3))),
    "at most one PorousMedium": lambda: se2cuda.PorousMedium(2) + se2cuda.PorousMedium(3),
    "proximal map returned NaN": lambda: step(se2cuda.ProximalMap(lambda log, *_: log * math.nan)),
    "proximal map must return a tensor": lambda: step(se2cuda.ProximalMap(lambda log, *_: log[0])),
    "is ambiguous": lambda: se2cuda.SinkhornLoss()(GOOD[:, :2], GOOD[:, :2]),
    r"y\[1\] has zero total mass": lambda: se2cuda.SinkhornLoss()(GOOD[:, 0], spoiled(0, 1)[:, 0]),
    "both be images or both be measures": lambda: se2cuda.SinkhornLoss(
        lift="score", orientations=GOOD.shape[1]
    )(GOOD[:, 0], GOOD),
}
BAD_TYPES = {
    "energy must be an Energy": lambda: step(torch.log),
    "eps must be a real number": lambda: GibbsKernel("1"),
    "metric must be three numbers, not float": lambda: GibbsKernel(1, 1.0),
    "f must be real": lambda: KERNEL.apply(GOOD.cfloat()),
    "f must be a dense tensor": lambda: KERNEL.apply(GOOD.to_sparse()),
    "f must be a tensor or an array": lambda: KERNEL.apply("picture.png"),
    "kernel must be a GibbsKernel": lambda: barycenter(GOOD, 2.0),
    "max_iter must be an integer": lambda: barycenter(GOOD, KERNEL, max_iter=2.5),
}


@pytest.mark.parametrize("message", [*BAD_VALUES, *BAD_TYPES])
def test_refused(message):
    with pytest.raises(ValueError if message in BAD_VALUES else TypeError, match=message):
        {**BAD_VALUES, **BAD_TYPES}[message]()


@pytest.mark.parametrize(
    "dtype", [torch.bool, torch.uint8, torch.int64, torch.half, torch.bfloat16]
)
def test_other_types_become_float32(dtype):
    f = torch.randint(2, (2, 3, 4))
    for function in (KERNEL.apply, KERNEL.log_apply, lift_image, se2cuda.project):
        found = function(f.to(dtype))
        assert found.dtype == torch.float32 and torch.equal(found, function(f.float()))


def test_awkward_numpy_arrays():
    array = np.random.default_rng(0).random((2, 3, 4))
    expected = KERNEL.apply(torch.from_numpy(array))
    frozen = array.copy()
    frozen.flags.writeable = False
    for variant in (
        frozen,
        array[::-1].copy()[::-1],
        array.astype(">f8"),
        np.asfortranarray(array),
    ):
        assert torch.equal(KERNEL.apply(variant), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.half, torch.float32])
def test_masses_may_differ_by_rounding(dtype):
    given = measures(3, 4, 5, 6)
    found = barycenter(given.to(dtype), KERNEL).measure
    assert (found - barycenter(given, KERNEL).measure).abs().sum() < 5e-3


ONE = torch.ones(1, 1, 1, 1)
HUGE = {
    "barycenter": lambda: barycenter(ONE.expand(10**6, 16, 512, 512), KERNEL),
    "image_barycenter": lambda: image_barycenter(ONE[0].expand(10**9, 28, 28)),
    "sinkhorn": lambda: se2cuda.sinkhorn(
        ONE.expand(10**6, 16, 512, 512), ONE.expand(1, 16, 512, 512), KERNEL
    ),
    "gradient_flow": lambda: se2cuda.gradient_flow(
        GOOD, KERNEL, se2cuda.Entropy(), tau=1, steps=10**12
    ),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_job_that_cannot_fit_is_refused_with_its_size(name):
    with pytest.raises(MemoryError, match=rf"{name} needs at least [\d,.]+ GB"):
        HUGE[name]()
