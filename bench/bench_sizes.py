"""Solves from 64 to 1,024 pixels. A time for each 64 x 64 of them that stays level is in step."""

import pytest
import torch
from devices import waiting
from workloads import KERNEL, doodles, drawings, kernel_on

import se2cuda

SOLVES = {
    "barycenter": se2cuda.barycenter,
    "distance": lambda measures, kernel: se2cuda.sinkhorn(*measures, kernel),
}
SIDES = [64, 128, *(pytest.param(side, marks=pytest.mark.large) for side in (256, 512, 1024))]


@pytest.mark.solves
@pytest.mark.parametrize("work", SOLVES)
@pytest.mark.parametrize("side", SIDES)
def test_size(in_units, benchmark, note, device, backend, work, side):
    measures, kernel = doodles(side).to(device), kernel_on(backend)
    row = {"case": f"{work} on SE(2): {side} x {side}", "side": side}
    result = in_units(lambda: SOLVES[work](measures, kernel), 3, (side / 64) ** 2, "64 x 64", **row)
    assert result.converged
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.3g} s, {result.n_iter} iterations")


@pytest.mark.parametrize("orientations", [36, 64, 128])
def test_orientations(against, device, orientations):
    scores = (
        se2cuda.lift_image(drawings(128).to(device), n).clamp_min(0) for n in (orientations, 16)
    )
    many, few = (score / score.sum((1, 2, 3), keepdim=True) for score in scores)
    result = against(
        lambda: SOLVES["distance"](many, KERNEL),
        lambda: SOLVES["distance"](few, KERNEL),
        "16 orientations, for each cell",
        3,
        16 / orientations,
    )
    assert result.converged


@pytest.mark.large
@pytest.mark.parametrize("side", [512, 1024])
def test_images(benchmark, note, device, side):
    images = drawings(side).to(device)
    middle = benchmark.pedantic(waiting(lambda: se2cuda.image_barycenter(images), device))
    assert middle.sum().item() == pytest.approx(1, abs=1e-4)
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.3g} s")


@pytest.mark.large
def test_path(against, benchmark, note, device):
    images, t = drawings(256).to(device), torch.linspace(0, 1, 7, device=device)
    path = torch.stack([1 - t, t], 1)
    frames = against(
        lambda: se2cuda.image_barycenter(images, path),
        lambda: [se2cuda.image_barycenter(images, weights) for weights in path],
        "each frame by itself",
        3,
    )
    assert (frames[4] - se2cuda.image_barycenter(images, path[4])).abs().sum() < 1e-2
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.3g} s")


@pytest.mark.parametrize("side", [64, 128])
@pytest.mark.parametrize("loss_on", ["the projection", "half the orientations"])
def test_backward_pass(against, device, side, loss_on):
    given = doodles(side).to(device)
    measures = given.clone().requires_grad_()
    centre = se2cuda.barycenter(measures, KERNEL).measure
    miss = centre - given[0]
    # Only a loss that treats opposite orientations alike can be folded.
    loss = (miss.sum(0) if loss_on == "the projection" else miss[:8]).square().sum()
    (gradient,) = against(
        lambda: torch.autograd.grad(loss, measures, retain_graph=True),
        lambda: se2cuda.barycenter(given, KERNEL),
        "the forward pass",
        3,
    )
    assert gradient.isfinite().all()
