import math
import pickle

import pytest
import torch
from peers import lietorch_m2
from samples import layer_arguments

from se2cuda.compat import lietorch

pytestmark = pytest.mark.filterwarnings("ignore:Since version 1.3.0, affine_grid")
CASES = [
    ((2, 3, 8, 9, 11), (5, 5, 5)),
    ((1, 2, 6, 7, 6), (3, 3, 7)),
    ((2, 1, 4, 3, 2), (9, 7, 1)),
    ((1, 1, 1, 5, 5), (1, 1, 3)),
]


LAYERS = sorted(name for name in lietorch.__all__ if name[0].isupper())


def assert_agree(found, right, tolerance=2e-5):
    for ours, theirs in zip(found, right, strict=True):
        assert ours.shape == theirs.shape
        assert (ours - theirs).abs().max() <= tolerance * theirs.abs().max()


def with_gradients(output, leaves):
    cotangent = torch.randn(output.shape, generator=torch.Generator().manual_seed(1))
    return [output, *torch.autograd.grad(output, leaves, cotangent.to(output))]


def assert_same_with_gradients(name, operands, *sizes):
    results = []
    for library in (lietorch, lietorch_m2()):
        leaves = [operand.clone().requires_grad_() for operand in operands]
        results.append(with_gradients(getattr(library, name)(*leaves, *sizes), leaves))
    assert_agree(*results)


def made(library, name, window=(3, 5, 3), orientations=8):
    torch.manual_seed(2)
    return getattr(library, name)(*layer_arguments(window, orientations)[name])


def input_of(name, *grid, batch=2):
    return torch.randn(batch, 2, *grid[name.startswith("Lift") :])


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


@pytest.mark.parametrize(("shape", "size"), CASES)
def test_morphology(shape, size):
    field, channels = torch.randn(shape), shape[1]
    assert_same_with_gradients("morphological_convolution_m2", (field, torch.rand(channels, *size)))
    if size[0] < 2 * shape[2]:  # a whole turn has no logarithm
        metric = torch.rand(channels, 3) - 0.2
        assert_same_with_gradients("fractional_dilation_m2", (field, metric), size, 0.8)
        metric = torch.randn(channels, 3, 3) / 2
        assert_same_with_gradients("fractional_erosion_m2_nondiag", (field, metric), size, 0.55)
    assert_same_with_gradients("anisotropic_dilated_project_m2", (field,), 3.0, 7.5, 0.9)


@pytest.mark.parametrize("shape", [(2, 3, 8, 9, 9), (1, 4, 5, 6, 13), (1, 2, 1, 7, 2)])
@pytest.mark.parametrize("reach", [0.5, 6])
def test_convection(shape, reach):
    assert_same_with_gradients(
        "convection_m2", (torch.randn(shape), reach * torch.randn(shape[1], 3))
    )


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_splines(order):
    images, field = torch.randn(2, 2, 9, 11), torch.randn(2, 2, 5, 9, 11)
    nodes, scales, weights = (
        3 * torch.rand(3, 2, 4, 3) - 1.5,
        0.7 + torch.rand(3, 2, 4),
        torch.randn(3, 2, 4),
    )
    for name, x, places, sizes in (
        ("lift_m2_bspline", images, nodes[..., :2], (5, (3, 5))),
        ("lift_m2_bspline", images, nodes[..., :2] * torch.tensor([1, 2]), (5, None)),
        ("conv_m2_bspline", field, nodes, ((3, 5, 3),)),
    ):
        given = (x, places, scales, weights)
        if order > 1:
            assert_same_with_gradients(name, given, *sizes, order)
        else:
            assert_agree(
                *(
                    [getattr(each, name)(*given, *sizes, order)]
                    for each in (lietorch, lietorch_m2())
                )
            )


def test_a_cartesian_convolution_is_one_of_splines():
    """LieTorch's own `conv_m2_cartesian` fails on any input."""
    field, weights = torch.randn(1, 2, 5, 8, 9), torch.randn(3, 2, 3, 3, 5)
    nodes = torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in (3.0, 3.0, 5.0)))
    splines = nodes.expand(3, 2, -1, -1), torch.ones(3, 2, 45), weights.flatten(2)
    right = lietorch_m2().conv_m2_bspline(field, *splines, (3, 3, 5))
    assert_agree([lietorch.conv_m2_cartesian(field, weights)], [right])


@pytest.mark.parametrize("sides", [(8, 8), (9, 9), (8, 13), (11, 6)])
@pytest.mark.parametrize("design", [(8,), (6, 2, None), (5, 3, 0.5, 3)])
def test_cake_wavelets(sides, design):
    spectra = [
        each.cakewavelet_stack_fourier(min(sides), *design) for each in (lietorch, lietorch_m2())
    ]
    assert_agree(spectra[:1], spectra[1:])
    assert_same_with_gradients("lift_m2_cakewavelets", (torch.randn(2, 3, *sides), spectra[1]))


@pytest.mark.parametrize("name", LAYERS)
def test_a_seed_gives_the_same_layer(name):
    ours, theirs = (made(library, name).state_dict() for library in (lietorch, lietorch_m2()))
    assert list(ours) == list(theirs)
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("grid", [(8, 9, 9), (5, 7, 10)])
def test_layers_and_their_state_dicts(name, grid):
    ours, theirs = (
        made(library, name, orientations=grid[0]) for library in (lietorch, lietorch_m2())
    )
    for parameter in theirs.parameters():
        # Away from zero, where a switch's threshold would magnify all rounding.
        parameter.data = 0.3 * parameter + (0.1 + 0.2 * torch.rand_like(parameter)).copysign(
            parameter
        )
    ours.load_state_dict(theirs.state_dict())
    theirs.load_state_dict(ours.state_dict())
    x = input_of(name, *grid).requires_grad_()
    results = (with_gradients(layer(x), [x, *layer.parameters()]) for layer in (ours, theirs))
    assert_agree(*results, 2e-4)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_a_type_comes_back_as_it_went_in(name, dtype):
    layer, x = made(lietorch, name).eval().to(dtype), input_of(name, 8, 6, 7).to(dtype)
    found, *gradients = with_gradients(layer(x.requires_grad_()), [x, *layer.parameters()])
    assert all(each.dtype == dtype and each.isfinite().all() for each in (found, *gradients))
    assert_agree([found], [layer.float()(x.float())], max(4 * torch.finfo(dtype).eps, 1e-5))


@pytest.mark.parametrize("name", LAYERS)
def test_any_strides_and_an_empty_batch(name):
    layer, x = made(lietorch, name).eval(), input_of(name, 8, 6, 7)
    assert_agree([layer(x.mT.contiguous().mT)], [layer(x)], 1e-6)
    assert layer(x[:0]).shape == (0, *layer(x).shape[1:])


def test_convection_by_nan_is_nan():
    moved = lietorch.convection_m2(
        torch.ones(1, 2, 4, 3, 3), torch.tensor([[0, math.nan, 0], [0, 0, 0]])
    )
    assert moved[:, 0].isnan().all() and (moved[:, 1] == 1).all()


def test_the_layer_keeps_the_path_that_checkpoints_name():
    assert (
        pickle.loads(b"cse2cuda.compat.lietorch\nLinearConvolutionM2\n.")
        is lietorch.LinearConvolutionM2
    )


FIELD = torch.ones(1, 2, 4, 5, 5)


@pytest.mark.parametrize(
    ("message", "name", "arguments"),
    [
        ("input must be", "linear_convolution_m2", (FIELD[0], torch.ones(2, 3, 3, 3))),
        ("2 channels", "linear_convolution_m2", (FIELD, torch.ones(3, 3, 3, 3))),
        ("odd", "linear_convolution_m2", (FIELD, torch.ones(2, 3, 4, 3))),
        ("odd", "morphological_convolution_m2", (FIELD, torch.ones(2, 3, 4, 3))),
        ("2 channels", "convection_m2", (FIELD, torch.ones(1, 3))),
        ("2 channels", "linear_m2", (FIELD, torch.ones(3, 2))),
        ("alpha", "fractional_erosion_m2", (FIELD, torch.ones(2, 3), (3, 3, 3), 0.5)),
        ("C, 3, 3", "fractional_erosion_m2_nondiag", (FIELD, torch.ones(2, 3), (3, 3, 3))),
        ("smaller than", "conv_m2_cartesian", (FIELD, torch.ones(1, 2, 3, 7, 7))),
        ("can mirror", "reflection_pad_m2", (FIELD, 6)),
        ("odd", "CDEPdeLayerM2", (2, 2, (3, 3, 2))),
        ("alpha", "FractionalDilationM2", (2, (3, 3, 3), 1.2)),
        ("exactly one", "SpatialResampleM2", ()),
    ],
)
def test_bad_input(message, name, arguments):
    with pytest.raises(ValueError, match=message):
        getattr(lietorch, name)(*arguments)


def test_foreign_nodes_are_refused():
    layer = made(lietorch, "LiftM2Cartesian")
    with pytest.raises(ValueError, match="_nodes is not that of a Cartesian layer"):
        layer.load_state_dict(layer.state_dict() | {"_nodes": layer._nodes + 0.3})


def test_convection_at_rest_has_the_slope_of_one_side():
    """Interpolation has a kink there. LieTorch's side is left to the rounding of each pixel."""
    field, g0 = torch.rand(1, 1, 1, 5, 5).double(), torch.zeros(1, 3).double()
    slopes = torch.func.jacfwd(lambda g: lietorch.convection_m2(field, g))(g0)[..., 0, :]
    for axis, step in ((1, 1e-3), (2, -1e-3)):
        moved = lietorch.convection_m2(field, step * torch.eye(3).double()[axis, None])
        torch.testing.assert_close(slopes[..., axis], (moved - field) / step)
