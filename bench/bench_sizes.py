"""Solves from 64 to 1,024 pixels. A time for each 64 x 64 of them that stays level is in step."""

import pytest
import torch
from baselines import UNIT
from workloads import KERNEL, doodles, drawings

import se2cuda

SOLVES = {
    "barycenter": lambda measures: se2cuda.barycenter(measures, KERNEL),
    "distance": lambda measures: se2cuda.sinkhorn(*measures, KERNEL),
}


@pytest.mark.parametrize("side", [64, 128, 256, 512, 1024])
@pytest.mark.parametrize("work", SOLVES)
def test_size(against, benchmark, note, record, sixteen_units, work, side):
    measures, areas = doodles(side), (side / 64) ** 2
    result = against(
        lambda: SOLVES[work](measures), sixteen_units, f"{UNIT}, for each 64 x 64", 3, 16 / areas
    )
    assert result.converged
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.3g} s, {result.n_iter} iterations")
        stats, case = benchmark.stats.stats, f"{work} on SE(2): {side} x {side}"
        row = record(device="cpu", case=case, contender="se2cuda", side=side)
        row.update(
            status="ok", seconds=stats.median, quartiles=[stats.q1, stats.q3], rounds=stats.rounds
        )


@pytest.mark.parametrize("orientations", [36, 64, 128])
def test_orientations(against, orientations):
    scores = (se2cuda.lift_image(drawings(128), n).clamp_min(0) for n in (orientations, 16))
    many, few = (score / score.sum((1, 2, 3), keepdim=True) for score in scores)
    result = against(
        lambda: SOLVES["distance"](many),
        lambda: SOLVES["distance"](few),
        "16 orientations, for each cell",
        3,
        16 / orientations,
    )
    assert result.converged


@pytest.mark.parametrize("side", [512, 1024])
def test_images(benchmark, note, side):
    images = drawings(side)
    middle = benchmark.pedantic(lambda: se2cuda.image_barycenter(images), rounds=1)
    assert middle.sum().item() == pytest.approx(1, abs=1e-4)
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.0f} s")


def test_path(against, benchmark, note):
    images, t = drawings(256), torch.linspace(0, 1, 7)
    path = torch.stack([1 - t, t], 1)
    frames = against(
        lambda: se2cuda.image_barycenter(images, path),
        lambda: [se2cuda.image_barycenter(images, weights) for weights in path],
        "each frame by itself",
        3,
    )
    assert (frames[4] - se2cuda.image_barycenter(images, path[4])).abs().sum() < 1e-2
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.0f} s")


@pytest.mark.parametrize("side", [64, 128])
@pytest.mark.parametrize("loss_on", ["the projection", "half the orientations"])
def test_backward_pass(against, side, loss_on):
    measures = doodles(side).clone().requires_grad_()
    centre = se2cuda.barycenter(measures, KERNEL).measure
    miss = centre - doodles(side)[0]
    # Only a loss that treats opposite orientations alike can be folded.
    loss = (miss.sum(0) if loss_on == "the projection" else miss[:8]).square().sum()
    (gradient,) = against(
        lambda: torch.autograd.grad(loss, measures, retain_graph=True),
        lambda: se2cuda.barycenter(doodles(side), KERNEL),
        "the forward pass",
        3,
    )
    assert gradient.isfinite().all()
