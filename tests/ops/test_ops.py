"""The operators as torch sees them: registration, gradients and compilation."""

import math

import dense
import pytest
import torch
from basics import METRIC

import se2cuda

OPS = torch.ops.se2cuda
WEIGHTS = [0.7, 1.1, 0.9]
FIELD, BANK = (2, 3, 3, 4), (2, 3, 3, 1, 3)
CASES = {
    "gibbs_apply": ([FIELD], [WEIGHTS]),
    "gibbs_log_apply": ([FIELD], [WEIGHTS]),
    "gibbs_transport": ([FIELD] * 3, [WEIGHTS]),
    "group_conv": ([FIELD, BANK], []),
    "group_conv_adjoint": ([FIELD, BANK], []),
    "group_conv_bank_gradient": ([FIELD, FIELD], [list(BANK)]),
    "group_min_plus": ([FIELD, BANK], [True]),
}


def arguments(name):
    shapes, constants = CASES[name]
    # Reversed strides: outputs must not take their layout from the inputs.
    tensors = [
        torch.randn(shape[::-1]).double().permute(*range(len(shape))[::-1]) for shape in shapes
    ]
    return [tensor.requires_grad_() for tensor in tensors], constants


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_opcheck(name, backend):
    tensors, constants = arguments(name)
    results = torch.library.opcheck(getattr(OPS, name), (*tensors, *constants, backend))
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("name", CASES)
def test_first_and_second_derivatives(name):
    tensors, constants = arguments(name)

    def function(*inputs):
        return getattr(OPS, name)(*inputs, *constants, "cpu")

    assert torch.autograd.gradcheck(function, tensors)
    assert torch.autograd.gradgradcheck(function, tensors, fast_mode=True)


def test_log_apply_gradient_with_empty_cells_and_a_wide_range():
    kernel, (f, weights) = se2cuda.GibbsKernel(0.5, METRIC), torch.randn(2, 2, 4, 6, 7).double()
    f = (300 * f).masked_fill(torch.rand(f.shape) < 0.5, -math.inf)
    f[1] = -math.inf
    (found,) = torch.autograd.grad(kernel.log_apply(f.requires_grad_()), f, weights)
    (exact,) = torch.autograd.grad(dense.log_apply(kernel, f[0]), f, weights[0])
    torch.testing.assert_close(found, exact)


def test_compiles_as_one_graph():
    kernel = se2cuda.GibbsKernel(2.0, METRIC)

    def loss(f, weights):
        mixed = OPS.group_conv(kernel.apply(f), weights, "auto")
        return kernel.log_apply(OPS.group_conv_adjoint(mixed, weights, "auto"))

    inputs = (
        torch.rand(2, 4, 5, 6, requires_grad=True),
        torch.rand(1, 4, 3, 3, 3).div(9).requires_grad_(),
    )
    values = [function(*inputs) for function in (torch.compile(loss, fullgraph=True), loss)]
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(value.sum(), inputs) for value in values))


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("gibbs_apply", (torch.ones(2, 2, 2).half(), WEIGHTS), "float32"),
        ("gibbs_apply", (torch.ones(2, 2), WEIGHTS), "N, H, W"),
        ("gibbs_log_apply", (torch.ones(2, 2, 2), [1.0, -1.0, 1.0]), "weights"),
        ("group_conv", (torch.ones(FIELD), torch.ones(BANK).double()), "float32"),
        ("group_conv", (torch.ones(FIELD), torch.ones(2, 4, 1, 1, 1)), "does not fit"),
        ("group_min_plus", (torch.ones(FIELD), torch.ones(2, 4, 1, 1, 1), False), "does not fit"),
        ("group_conv_adjoint", (torch.ones(FIELD), torch.ones(2, 3, 1, 2, 1)), "odd"),
        (
            "group_conv_bank_gradient",
            (torch.ones(FIELD), torch.ones(2, 3, 3, 3), BANK),
            "one shape",
        ),
    ],
)
def test_operators_guard_the_native_code(name, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(OPS, name)(*given, "cpu")


def test_the_rotation_of_a_kernel_traces_as_one_graph():
    f, weights = torch.rand(4, 5, 6), torch.rand(3, 3, 3)
    traced = torch.compile(se2cuda.group_convolution, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(traced(f, weights), se2cuda.group_convolution(f, weights))


@pytest.mark.filterwarnings("ignore")
def test_tracers_and_transforms_see_a_kernel_that_needs_no_gradient():
    from torch.fx.experimental.proxy_tensor import make_fx

    kernel, (f, g) = se2cuda.GibbsKernel(2.0), torch.randn(2, 2, 3, 4, 5)
    for function in (kernel.apply, kernel.log_apply):
        plain = lambda field: function(field)  # noqa: B023, E731
        for seen in (make_fx(plain)(f), torch.jit.trace(plain, f), torch.vmap(plain)):
            assert torch.equal(seen(g), function(g))
        assert function(g.to("meta")).shape == g.shape


def test_a_linear_result_may_be_changed_in_place():
    kernel, taps, f = se2cuda.GibbsKernel(2.0), torch.randn(3, 3, 3), torch.randn(4, 5, 6)
    for function in (kernel.apply, lambda field: se2cuda.group_convolution(field, taps)):
        results = (relu(function(f.requires_grad_())) for relu in (torch.relu, torch.relu_))
        assert torch.equal(*(torch.autograd.grad(result.sum(), f)[0] for result in results))


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch lacks the tag")
def test_inductor_is_told_to_keep_every_operator_out_of_cuda_graphs():
    names = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("se2cuda::")]
    operators = [getattr(torch.ops.se2cuda, name.split("::")[1]).default for name in names]
    assert len(operators) > 8 and all(torch.Tag.cudagraph_unsafe in op.tags for op in operators)
