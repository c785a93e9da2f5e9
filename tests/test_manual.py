"""Runs the examples of the manual."""

import re
from pathlib import Path

import numpy
import pytest
import torch
from samples import METRIC, digits, lifted

import se2cuda

DOCS = Path(__file__).parents[1] / "docs"
BLOCKS = [
    pytest.param(block, id=f"{page} {number}")
    for page in ("libraries.md", "lietorch.md", "geometry.md", "training.md", "images.md")
    for number, block in enumerate(
        re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    )
    if page != "images.md" or "lift_poses" in block
]
EXPECTED = {
    "eps.grad": lambda n: n["eps"].grad != 0 and (n["metric"].grad > 0).all(),
    "lift_poses": lambda n: (
        n["apart"] > 1.6
        and n["middle"][:, :2].mean(0).tolist() == pytest.approx([2, 1.9], abs=0.15)
    ),
    "CDEPdeLayerM2": lambda n: n["network"][1].convection.g0.grad.abs().min() > 0,
    "convolutional_barycenter2d": lambda n: (
        [float(n[x].sum()) for x in ("middle", "crisp", "on_se2")] == pytest.approx([1] * 3, 1e-4)
    ),
    "SE2Geometry": lambda n: (
        float(n["cost"])
        == pytest.approx(se2cuda.sinkhorn(*n["measures"], n["kernel"]).value.item(), 0.02)
    ),
    "plan_operator": lambda n: (
        numpy.abs(n["marginal"] - n["measures"][1].flatten().numpy()).sum() < 1e-3
    ),
    "geodesic": lambda n: (
        (n["rough"].item(), n["path"].length.item()) == pytest.approx((23.8, 24.4), abs=0.05)
    ),
}


@pytest.mark.parametrize("block", BLOCKS)
def test_example(block):
    images = digits(3, 2)[:, ::2, ::2]
    names = {
        "numpy": numpy,
        "torch": torch,
        "se2cuda": se2cuda,
        "images": images / images.sum((1, 2), keepdim=True),
        "measures": lifted(images, 4),
        "kernel": se2cuda.GibbsKernel(2.0, METRIC),
    }
    exec(block, names)
    (holds,) = (check for name, check in EXPECTED.items() if name in block)
    assert holds(names)
