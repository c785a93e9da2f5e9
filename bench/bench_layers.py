"""LieTorch's layers against plain PyTorch, and in conv units.

The baseline is LieTorch's own Python code, with a running minimum over shifted copies of the field
in place of its native morphology. It is not LieTorch's native library, which needs another torch.
The two morphological layers are only that minimum, so they have their baseline without LieTorch.
"""

import pytest
import torch
from devices import beyond_the_cache
from peers import erosion, fractional, lietorch_m2

from se2cuda.compat import lietorch

SHAPE, SMALL_SHAPE, WINDOW = (4, 16, 8, 64, 64), (1, 16, 8, 16, 16), (5, 5, 5)
LAYERS = {
    "MorphologicalConvolutionM2": (16, WINDOW),
    "FractionalDilationM2": (16, WINDOW),
    "ConvectionM2": (16,),
    "CDEPdeLayerM2": (16, 16, WINDOW),
}


def in_plain_pytorch(name, ours, device):
    """Return the same layer as a function, and the parameters that it uses."""
    if name == "MorphologicalConvolutionM2":
        return lambda f: erosion(f, ours.kernel), [ours.kernel]
    if name == "FractionalDilationM2":
        return lambda f: fractional(f, ours.metric_params, WINDOW, ours.alpha, -1), [
            ours.metric_params
        ]
    theirs = getattr(lietorch_m2(), name)(*LAYERS[name]).to(device)
    theirs.load_state_dict(ours.state_dict())
    return theirs, [*theirs.parameters()]


@pytest.mark.filterwarnings("ignore:Since version 1.3.0, affine_grid")
@pytest.mark.parametrize("baseline", ["plain PyTorch", "units"])
@pytest.mark.parametrize("passes", ["forward", pytest.param("both", marks=pytest.mark.solves)])
@pytest.mark.parametrize("name", LAYERS)
def test_layer(against, in_units, device, small, name, passes, baseline):
    ours = getattr(lietorch, name)(*LAYERS[name])
    for key, parameter in ours.named_parameters():
        if key.endswith("g0"):  # which starts as no move at all
            torch.nn.init.normal_(parameter)
    ours.to(device)
    shape = SMALL_SHAPE if small else beyond_the_cache(SHAPE, device)
    field, cotangent = (torch.randn(shape, device=device) for _ in range(2))
    field.requires_grad_()

    def job(layer, parameters):
        def run():
            with torch.set_grad_enabled(passes == "both"):
                output = layer(field)
            if passes == "both":
                torch.autograd.grad(output, (field, *parameters), cotangent)
            return output

        return run

    own = job(ours, [*ours.parameters()])
    if baseline == "units":
        in_units(own, 15)
    else:
        theirs = job(*in_plain_pytorch(name, ours, device))
        assert (own() - theirs()).abs().max() < 1e-3
        against(own, theirs, baseline, 5, is_rival=True)
