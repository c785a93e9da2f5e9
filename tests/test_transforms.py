"""Every public function under every transform: it gives the eager answer, or a clear error."""

import contextlib
import copy
import functools
import inspect
import pickle
import re
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from basics import METRIC, normalised
from public_calls import (
    CASES,
    FIELD,
    FLOW,
    GEOMETRY,
    GIBBS,
    IMAGES,
    LAYER,
    LIETORCH,
    PAIR,
    POSES,
    STACKED,
    TABLE,
    TAPS,
    averaged,
    random,
    solved,
)
from torch.autograd import forward_ad

import se2cuda
from se2cuda import geometry
from se2cuda.compat import lietorch, pot

# By the order of the derivatives, and whether there are forward mode, vmap and one graph.
SUPPORT = {
    (2, True, True, True): (
        "`apply`, `log_apply`, `group_convolution`, `group_erosion`, `group_dilation`, all of "
        "`compat.lietorch`, `lift_image`, `lift_ink`, `project`, `lift_vectors`, "
        "`project_vectors`, `lift_poses`, `act`, `product`, `inverse`, `exp`, `log`, "
        "`half_angle_coordinates`, `distance`, `left_translate`, `right_translate`"
    ),
    (2, True, True, False): (
        "`invert_score`, `plan_operator @ f`, `apply` by table, `log_apply` by table, "
        "`motion_update`, `Belief.moved`, `Belief.weighted`"
    ),
    (1, True, True, True): (
        "`sinkhorn`, `sinkhorn_divergence`, `SinkhornLoss`, also with a learned kernel"
    ),
    (1, False, False, False): (
        "`barycenter`, `image_barycenter(differentiable=True)`, `convolutional_barycenter2d`, "
        "`convolutional_barycenter2d_debiased`, `apply` with a learned kernel, `log_apply` with a"
        " learned kernel, `bridge`, `apply` along paths, `log_apply` along paths, "
        "`sinkhorn` of sets, `sinkhorn_divergence` of sets, `plan_operator @ f` of sets"
    ),
    (0, False, False, False): (
        "`image_barycenter`, `pairwise_divergences`, `transport_cost`, `complete_lines`, "
        "`gradient_flow`, `flow_steps`, `jko_step`, `geodesic`, the exact `distance`, "
        "`sample_poses`, `sample_pairs`, `sample_paths`, `paths_from`, `value_linear`, "
        "`displacement`, `turn`"
    ),
}
REFUSAL = "not supported|not differentiable|differentiable only once|only the value is diff"


@dataclass
class Case:
    point: torch.Tensor
    function: object
    order: float
    forward: bool
    vmap: bool
    one_graph: bool

    def __post_init__(self):
        self.direction = (
            random(self.point.numel() + 1)[1:].view_as(self.point).sub(0.7) * self.point
        )

    @functools.cached_property
    def value(self):
        return self.function(self.point)

    def scalar(self, x):
        found = self.function(x)
        return (
            found.square()
            * torch.arange(found.numel(), dtype=found.dtype, device="cpu").view_as(found).cos()
        ).sum()

    def difference(self, function, step=1e-5):
        """Along the direction, by a central difference."""
        ahead, behind = (function(self.point + s * self.direction) for s in (step, -step))
        return (ahead - behind) / (2 * step)

    def gradient(self, x, scalar=None, **options):
        x = x if x.requires_grad else x.clone().requires_grad_()
        return torch.autograd.grad((scalar or self.scalar)(x), x, **options)[0]


BY_NAME = {name: row for row, names in SUPPORT.items() for name in names.split(", ")}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
every_case = pytest.mark.parametrize(
    "case",
    [
        pytest.param(Case(*each, *BY_NAME[name]), id=f"{name.replace('`', '')} {k}")
        for name, cases in CASES.items()
        for k, each in enumerate(cases)
    ],
)


def agree(found, right, tolerance=1e-9):
    assert (
        found.dtype == right.dtype and found.device == right.device and found.shape == right.shape
    )
    assert (found - right).abs().max() <= tolerance * (right.abs().max() + 1e-3)


def works_if(supported):
    return contextlib.nullcontext() if supported else pytest.raises(RuntimeError, match=REFUSAL)


def test_the_table_has_every_public_function():
    assert set(CASES) == set(BY_NAME)
    listed = set(re.findall(r"`(\w+)", " ".join(CASES))) | set(LIETORCH)
    without_tensors = {"cakewavelet_stack_fourier", "describe_backend", "score_stability"}
    for module in (se2cuda, geometry, lietorch, pot):
        for name in set(module.__all__) - without_tensors:
            thing = getattr(module, name)
            is_module = inspect.isclass(thing) and issubclass(thing, torch.nn.Module)
            assert name in listed or not (inspect.isfunction(thing) or is_module)


@every_case
def test_reverse_mode(case):
    if not case.order:
        assert not case.function(case.point.clone().requires_grad_()).requires_grad
    else:
        gradient = case.gradient(case.point)
        agree((gradient * case.direction).sum(), case.difference(case.scalar), 1e-5)
    with works_if(case.order):
        agree(torch.func.grad(case.scalar)(case.point), gradient)
    with works_if(case.order):
        rows = torch.func.jacrev(lambda x: case.scalar(x) * POSES[0, :2])(case.point)
        agree(rows[1], POSES[0, 1] * gradient, 1e-7)


@every_case
def test_forward_mode(case):
    with works_if(case.forward):
        _, tangent = torch.func.jvp(case.function, (case.point,), (case.direction,))
        agree(tangent, case.difference(case.function), 1e-5)
    with works_if(case.forward), forward_ad.dual_level():
        dual = case.function(forward_ad.make_dual(case.point, case.direction))
        agree(forward_ad.unpack_dual(dual).tangent, tangent)


@every_case
@pytest.mark.parametrize(
    "how", ["autograd", "forward over reverse", "reverse over forward", "forward twice"]
)
def test_second_derivatives(case, how):
    def along(function):
        return lambda x: torch.func.jvp(function, (x,), (case.direction,))[1]

    def directional(x):
        return (case.gradient(x, create_graph=x.requires_grad) * case.direction).sum()

    curvature = {
        "autograd": lambda x: (case.gradient(x, directional) * case.direction).sum(),
        "forward over reverse": lambda x: (
            along(torch.func.grad(case.scalar))(x) * case.direction
        ).sum(),
        "reverse over forward": lambda x: (
            torch.func.grad(along(case.scalar))(x) * case.direction
        ).sum(),
        "forward twice": along(along(case.scalar)),
    }[how]
    if case.order or how != "autograd":  # which has been told that the result is detached
        with works_if(case.order == 2):
            agree(curvature(case.point), case.difference(directional), 1e-5)


@every_case
def test_vmap(case):
    points = torch.stack([case.point, case.point + 0.3 * case.direction], -1)
    with works_if(case.vmap):
        found = torch.vmap(case.function, -1)(points)
        agree(found, torch.stack([case.function(x) for x in points.unbind(-1)]))
        gradients = torch.vmap(torch.func.grad(case.scalar), -1)(points)
        agree(gradients[1], case.gradient(points[..., 1]))


@every_case
def test_compile(case):
    torch.compiler.reset()
    compiled = torch.compile(case.scalar, backend="aot_eager", fullgraph=case.one_graph)
    for x in (case.point + 0.3 * case.direction, case.point):
        agree(compiled(x.clone().requires_grad_()).detach(), case.scalar(x))
    if case.order:
        agree(case.gradient(case.point, compiled), case.gradient(case.point))


@every_case
def test_export(case):
    class Module(torch.nn.Module):
        def forward(self, x):
            return case.function(x)

    try:
        program = torch.export.export(Module(), (case.point + 0.3 * case.direction,), strict=False)
    except NotImplementedError as error:
        assert not case.one_graph and re.search(REFUSAL, str(error))
    else:
        agree(program.module()(case.point), case.value)


@contextlib.contextmanager
def default_type(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


MODES = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "inference": torch.inference_mode,
    "default device": lambda: torch.device("meta"),
    "default float64": lambda: default_type(torch.float64),
    "default bfloat16": lambda: default_type(torch.bfloat16),
}


@every_case
@pytest.mark.parametrize("mode", MODES)
def test_modes(case, mode):
    with MODES[mode]():
        found = case.function(case.point)
        gradient = case.gradient(case.point) if case.order and mode != "inference" else None
    agree(found, case.value)
    if gradient is not None:
        agree(gradient, case.gradient(case.point))


@pytest.mark.parametrize("mode", MODES)
def test_modes_in_float32(mode):
    """Autocast leaves float64 alone. These also make their tables and wavelets within the mode."""
    images, taps = random(2, 7, 3).float(), TAPS.float()

    def results():
        se2cuda.lifting.scores._kept_wavelets._recent.clear()
        score = se2cuda.lift_image(images, 4)
        return [
            score,
            se2cuda.SinkhornLoss()(images, images.flip(0)),
            se2cuda.image_barycenter(images),
            se2cuda.HeatKernel(2.0).log_apply(score),
            se2cuda.GibbsKernel(2.0, distance="combined").apply(score),
            se2cuda.GibbsKernel(2.0, backend="reference").apply(score),
            se2cuda.group_convolution(score, taps, backend="reference"),
            lietorch.linear_convolution_m2(score[None], taps.expand(2, 3, 3, 3)),
        ]

    with MODES[mode]():
        found = results()
    for pair in zip(found, results(), strict=True):
        agree(*pair, 1e-6)


def test_the_loss_is_one_operator_for_any_compiler():
    torch.compiler.reset()
    loss, graphs = se2cuda.SinkhornLoss(), []
    x, y = random(2, 2, 6, 7).float() ** 4
    torch.compile(loss, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)(
        x, y
    )
    assert sum("se2cuda._divergence" in str(node.target) for node in graphs[0].graph.nodes) == 1
    compiled = torch.compile(loss, fullgraph=True)
    for given in (x, x[:1, :5], x[:1, :4]):  # the last two with dynamic shapes
        given, target = given.clone().requires_grad_(), y[: len(given), : given.shape[1]]
        values = compiled(given, target), loss(given, target)
        agree(*values, 1e-4)
        agree(*(torch.autograd.grad(value.sum(), given)[0] for value in values), 1e-3)
    with pytest.raises(ValueError, match="marginal_penalty"):
        compiled(0 * given, target)


@pytest.mark.skipif(torch.__version__ < "2.8", reason="a graph break cannot be given a reason")
def test_what_is_not_one_graph_says_so():
    with pytest.raises(RuntimeError, match=r"image_barycenter.* one graph is not supported"):
        torch.compile(averaged, backend="eager", fullgraph=True)(IMAGES)


def test_a_compiled_result_is_whole():
    torch.compiler.reset()
    found, right = torch.compile(solved, backend="aot_eager", fullgraph=True)(FIELD), solved(FIELD)
    assert found.n_iter == right.n_iter and found.converged
    agree(found.plan_operator.T @ FIELD, right.plan_operator.T @ FIELD)
    agree(found.value_linear, right.value_linear)


def test_the_other_fields_of_a_result_have_no_silent_zero():
    def potential(a):
        return solved(a).potential_a.sum()

    with pytest.raises(NotImplementedError, match="only the value"):
        torch.func.grad(potential)(FIELD)
    assert torch.func.jvp(potential, (FIELD,), (FIELD,))[1].isnan()
    with pytest.raises(NotImplementedError, match="spacing is not differentiable"):
        torch.func.jacfwd(lambda t: se2cuda.GibbsKernel(2.0, spacing=t).apply(FIELD))(GEOMETRY[0])


def test_a_constant_solve_within_a_transform():
    def scaled(t):
        return t * se2cuda.jko_step(FIELD.flip(0), **FLOW).measure[0, 0, 0]

    agree(torch.func.grad(scaled)(GEOMETRY[0]), scaled(1.0))
    agree(torch.vmap(scaled)(GEOMETRY), scaled(GEOMETRY))


def test_the_operators_themselves_have_a_forward_mode():
    def smooth(f):
        return torch.ops.se2cuda.gibbs_log_apply(f, [0.7, 1.1, 0.9], "auto")

    agree(torch.func.jacfwd(smooth)(FIELD), torch.autograd.functional.jacobian(smooth, FIELD))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("kernel", [GIBBS, TABLE, se2cuda.HeatKernel(2.0), "learned"])
def test_copies(duplicate, kernel):
    if kernel == "learned":
        kernel = se2cuda.GibbsKernel(torch.nn.Parameter(GEOMETRY[0].clone()), METRIC)
    given = PAIR.clone().requires_grad_()
    result = solved(given[1], kernel)
    twin = duplicate(result)
    assert twin.value == result.value and result.value.requires_grad
    agree(twin.plan_operator @ FIELD, result.plan_operator @ FIELD)
    agree(twin.displacement, result.displacement)
    centre = se2cuda.barycenter(normalised(given), kernel)
    agree(duplicate(centre).measure, centre.measure)
    flow = se2cuda.gradient_flow(FIELD, kernel, duplicate(se2cuda.Entropy()), tau=0.1, steps=1)
    agree(duplicate(flow).measures, flow.measures)
    loss = se2cuda.SinkhornLoss(kernel, orientations=4)
    agree(duplicate(loss)(IMAGES, IMAGES.flip(0)), loss(IMAGES, IMAGES.flip(0)))
    agree(duplicate(LAYER)(STACKED), LAYER(STACKED))


def test_a_masked_array_is_refused_if_it_hides_anything():
    masked = np.ma.masked_greater(IMAGES.numpy(), 1)
    for given in (masked, list(masked)):
        with pytest.raises(ValueError, match=r"masked array.*filled\(0\)"):
            se2cuda.image_barycenter(given)
    agree(averaged(np.ma.masked_greater(IMAGES.numpy(), 1e9)), averaged(IMAGES))
