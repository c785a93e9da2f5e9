"""LieTorch's layers against plain PyTorch, and in conv units.

The baseline is LieTorch's own Python code, with a running minimum over shifted copies of the field
in place of its native morphology. It is not LieTorch's native library, which needs another torch.
"""

import pytest
import torch
from baselines import UNIT
from peers import lietorch_m2

from se2cuda.compat import lietorch

SHAPE, WINDOW = (4, 16, 8, 64, 64), (5, 5, 5)
LAYERS = {
    "MorphologicalConvolutionM2": (16, WINDOW),
    "FractionalDilationM2": (16, WINDOW),
    "ConvectionM2": (16,),
    "CDEPdeLayerM2": (16, 16, WINDOW),
}


@pytest.mark.filterwarnings("ignore:Since version 1.3.0, affine_grid")
@pytest.mark.parametrize("baseline", ["plain PyTorch", "units"])
@pytest.mark.parametrize("passes", ["forward", "both"])
@pytest.mark.parametrize("name", LAYERS)
def test_layer(against, sixteen_units, name, passes, baseline):
    ours, theirs = (getattr(library, name)(*LAYERS[name]) for library in (lietorch, lietorch_m2()))
    for key, parameter in ours.named_parameters():
        if key.endswith("g0"):  # which starts as no move at all
            torch.nn.init.normal_(parameter)
    theirs.load_state_dict(ours.state_dict())
    field, cotangent = torch.randn(SHAPE, requires_grad=True), torch.randn(SHAPE)

    def run(layer):
        with torch.set_grad_enabled(passes == "both"):
            output = layer(field)
        if passes == "both":
            torch.autograd.grad(output, (field, *layer.parameters()), cotangent)
        return output

    if baseline == "units":
        against(lambda: run(ours), sixteen_units, UNIT, 15, 16)
    else:
        assert (run(ours) - run(theirs)).abs().max() < 1e-3
        against(lambda: run(ours), lambda: run(theirs), baseline, 5)
