import pytest
import torch
from peers import lietorch_m2

from se2cuda.compat import lietorch

pytestmark = pytest.mark.filterwarnings("ignore:Since version 1.3.0, affine_grid")
CASES = [
    ((2, 3, 8, 9, 11), (5, 5, 5)),
    ((1, 2, 6, 7, 6), (3, 3, 7)),
    ((2, 1, 4, 3, 2), (9, 7, 1)),
    ((1, 1, 1, 5, 5), (1, 1, 3)),
]


def assert_same_with_gradients(name, operands, *sizes):
    results, cotangent = [], torch.randn_like(operands[0])
    for library in (lietorch, lietorch_m2()):
        leaves = [operand.clone().requires_grad_() for operand in operands]
        output = getattr(library, name)(*leaves, *sizes)
        results.append([output, *torch.autograd.grad(output, leaves, cotangent)])
    for ours, theirs in zip(*results, strict=True):
        assert (ours - theirs).abs().max() <= 2e-5 * theirs.abs().max()


@pytest.mark.parametrize(("shape", "size"), CASES)
def test_linear_convolution(shape, size):
    assert_same_with_gradients(
        "linear_convolution_m2", (torch.randn(shape), torch.randn(shape[1], *size))
    )


@pytest.mark.parametrize(("shape", "size"), CASES)
def test_diffusion(shape, size):
    metric = torch.rand(shape[1], 3) + 0.05
    metric[0, 1] = -1
    assert_same_with_gradients("diffusion_m2", (torch.randn(shape), metric), size)


def test_state_dicts_load_both_ways():
    ours, theirs = (
        library.LinearConvolutionM2(2, (3, 5, 5)) for library in (lietorch, lietorch_m2())
    )
    ours.load_state_dict(theirs.state_dict())
    theirs.load_state_dict(ours.state_dict())
    field = torch.randn(1, 2, 8, 6, 6)
    assert torch.allclose(ours(field), theirs(field), atol=1e-4)


@pytest.mark.parametrize(
    ("message", "field", "kernel"),
    [
        ("input must be", (1, 4, 5, 5), (1, 3, 3, 3)),
        ("2 channels", (1, 2, 4, 5, 5), (3, 3, 3, 3)),
        ("odd", (1, 1, 4, 5, 5), (1, 3, 4, 3)),
    ],
)
def test_bad_input(message, field, kernel):
    with pytest.raises(ValueError, match=message):
        lietorch.linear_convolution_m2(torch.ones(field), torch.ones(kernel))
