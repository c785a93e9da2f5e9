"""A subclass of Kernel with only log_apply serves every solver. This one is not symmetric."""

import copy
import math
import pickle

import dense
import pytest
import torch
from basics import METRIC, l1, normalised
from samples import measures, tracing

import se2cuda

SHAPE, EPS = (4, 3, 5), 2.0


class Matrix(se2cuda.Kernel):
    def __init__(self, costs):
        super().__init__(EPS)
        self.costs, self.calls = costs, 0  # [to, from]

    def log_apply(self, f, adjoint=False):
        self.calls += 1
        costs = self.costs.T if adjoint else self.costs
        return (f.flatten(-3)[..., None, :] - costs.to(f) / EPS).logsumexp(-1).view(f.shape)


@pytest.fixture
def kernel():
    return Matrix(dense.cost(SHAPE, METRIC) + 6 * torch.rand(60, 60, dtype=torch.float64))


@pytest.fixture
def given():
    """They repeat after a half turn, which this kernel does not."""
    return normalised((measures(2, 2, 3, 5) + 0.002).repeat(1, 2, 1, 1))


def plans(kernel, sources, second_marginal):
    """By plain iterations on the matrix, as [..., from, to]."""
    matrix, v = (-kernel.costs / EPS).exp(), torch.ones_like(sources.flatten(-3))
    for _ in range(1500):
        u = sources.flatten(-3) / (v @ matrix)
        v = second_marginal(u @ matrix.T) / (u @ matrix.T)
    return u[..., None] * matrix.T * v[..., None, :]


def test_all_of_a_transport(kernel, given):
    (a, b), field = given, torch.randn(SHAPE).double()
    plan = plans(kernel, a, lambda _: b.flatten())
    found, close = se2cuda.sinkhorn(a, b, kernel, tol=1e-11), torch.testing.assert_close
    linear = (plan * kernel.costs.T).sum()
    close(found.value_linear, linear)
    close(found.value, linear + EPS * (plan * (plan / a.view(-1, 1) / b.flatten()).log()).sum())
    close((found.plan_operator @ field).flatten(), plan @ field.flatten())
    close((found.plan_operator.T @ field).flatten(), plan.T @ field.flatten())
    x = dense.poses(SHAPE)[0]
    close(found.displacement[0].flatten(), plan @ x / a.flatten() - x)
    close(pickle.loads(pickle.dumps(found)).plan_operator.T @ field, found.plan_operator.T @ field)


def test_a_barycenter_and_a_flow_step(kernel, given):
    weights = torch.tensor([[0.3], [0.7]], dtype=torch.float64)
    exact = plans(kernel, given, lambda seen: (seen**weights).prod(0))[0].sum(0)
    found = se2cuda.barycenter(given, kernel, weights[:, 0], tol=1e-10)
    assert l1(found.measure.flatten(), exact) < 1e-8
    exact = plans(kernel, given[0], lambda seen: (seen * math.pi / 2).sqrt()).sum(0)
    step = se2cuda.jko_step(given[0], kernel, se2cuda.Entropy(), tau=EPS / 2, tol=1e-10)
    assert l1(step.measure.flatten(), exact) < 1e-8


@pytest.mark.parametrize("penalty", [None, 5.0])
@pytest.mark.parametrize("name", ["barycenter", "sinkhorn", "sinkhorn_divergence"])
def test_gradients_by_the_measures(kernel, given, name, penalty):
    options, probe = {"tol": 1e-12, "marginal_penalty": penalty}, torch.randn(SHAPE).double()

    def loss(logs):
        pair = normalised(logs.exp())
        if name == "barycenter":
            return (se2cuda.barycenter(pair, kernel, [1, 2], **options).measure * probe).sum()
        found = getattr(se2cuda, name)(*pair, kernel, **options)
        return getattr(found, "value", found)

    logs, toward = given.log().requires_grad_(), torch.randn(given.shape).double()
    slope = (loss(logs.detach() + 1e-4 * toward) - loss(logs.detach() - 1e-4 * toward)) / 2e-4
    found = (torch.autograd.grad(loss(logs), logs)[0] * toward).sum()
    assert found.item() == pytest.approx(slope.item(), rel=1e-5)


def test_it_takes_no_short_cut_and_n_iter_counts_its_calls(kernel, given):
    kernel.costs *= 20
    with tracing() as trace:
        result = se2cuda.barycenter(given, kernel, tol=1e-8)
    assert {(entry.shape[2:], entry.kernel) for entry in trace} == {(SHAPE, "whole")}
    # A few more look for cells that the kernel cannot reach, at first and after a stall.
    assert result.converged and 2 <= kernel.calls / result.n_iter < 2.1


def test_the_other_methods_follow_from_log_apply(kernel):
    field = torch.randn(2, *SHAPE).double()
    field[0, 0] = 0
    exact = field.flatten(1) @ (-kernel.costs.T / EPS).exp()
    torch.testing.assert_close(kernel.apply(field).flatten(1), exact)
    torch.testing.assert_close(kernel.cost_matrix(SHAPE), kernel.costs)
    assert torch.autograd.gradcheck(kernel.apply, field.requires_grad_())


def test_a_copy_is_a_kernel_of_its_own(kernel, given):
    other = copy.copy(kernel)
    other.costs = kernel.costs + 1
    first, second = (se2cuda.sinkhorn(*given, k, tol=1e-9).value for k in (kernel, other))
    assert (second - first).item() == pytest.approx(1)


def test_debiasing_needs_symmetry(kernel, given):
    with pytest.raises(ValueError, match="debias needs a symmetric kernel"):
        se2cuda.barycenter(given, kernel, debias=True)
    kernel.costs, built_in = dense.cost(SHAPE, METRIC), se2cuda.GibbsKernel(EPS, METRIC)
    found = [
        se2cuda.barycenter(given, k, debias=True, tol=1e-8).measure for k in (kernel, built_in)
    ]
    assert l1(*found) < 1e-5


@pytest.mark.parametrize("built_in", [se2cuda.GibbsKernel(EPS, METRIC), se2cuda.HeatKernel(EPS)])
def test_a_built_in_kernel_is_its_own_adjoint(built_in):
    field = torch.randn(SHAPE)
    assert torch.equal(built_in.log_apply(field, adjoint=True), built_in.log_apply(field))


def test_a_subclass_of_a_built_in_kernel(given):
    class Dearer(se2cuda.GibbsKernel):
        def log_apply(self, f, adjoint=False):
            return super().log_apply(f, adjoint) - 1

    class ByOptions(se2cuda.GibbsKernel):
        def log_apply(self, f, **options):
            return super().log_apply(f, **options) - 2

    kinds = se2cuda.GibbsKernel, Dearer, ByOptions
    values = torch.stack([se2cuda.sinkhorn(*given, kind(EPS), tol=1e-9).value for kind in kinds])
    assert values.diff().tolist() == pytest.approx([EPS, EPS])


@pytest.mark.parametrize("base", [se2cuda.Kernel, se2cuda.GibbsKernel, se2cuda.HeatKernel])
def test_a_log_apply_with_no_adjoint_is_refused(given, base):
    class OneWay(base):
        def log_apply(self, f):
            return f

    with pytest.raises(TypeError, match=r"OneWay.log_apply must take \(self, f, adjoint=False\)"):
        se2cuda.sinkhorn(*given, OneWay(EPS))


@pytest.mark.parametrize(
    ("log_apply", "message"),
    [
        (lambda f: f[..., 1:], "must return a tensor of the shape"),
        (lambda f: None, "must return a tensor of the shape"),
        (lambda f: f * math.nan, "returned NaN"),
    ],
)
def test_a_faulty_log_apply_is_named(given, log_apply, message):
    faulty = type("Faulty", (se2cuda.Kernel,), {"log_apply": lambda _, f, adjoint: log_apply(f)})
    with pytest.raises(ValueError, match=f"Faulty.log_apply {message}"):
        se2cuda.sinkhorn(*given, faulty(EPS))


def test_a_kernel_without_log_apply_is_refused(given):
    with pytest.raises(TypeError, match="with its own log_apply"):
        se2cuda.sinkhorn(*given, se2cuda.Kernel(EPS))


def test_a_cell_that_no_mass_can_reach_is_named(kernel, given):
    kernel.costs[7] = math.inf
    with pytest.warns(se2cuda.ConvergenceWarning, match="carries no mass to some cell"):
        assert se2cuda.sinkhorn(*given, kernel).n_iter < 300


def test_images_are_lifted_to_all_of_its_orientations():
    images, built_in = torch.rand(2, 3, 5).double(), se2cuda.GibbsKernel(EPS, METRIC)
    found, exact = (
        se2cuda.image_barycenter(images, kernel=k, orientations=4, tol=1e-9)
        for k in (Matrix(dense.cost(SHAPE, METRIC)), built_in)
    )
    assert l1(found, exact) < 1e-6
