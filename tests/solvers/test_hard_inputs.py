"""No NaN, no false zero and no false `converged`, in float32."""

import math

import dense
import pytest
import torch
from basics import METRIC, digits, l1, lifted, normalised
from samples import diracs, measures

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)
DECADES = [1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2]


def assert_sound(result, a, b, kernel):
    """The residual is that of the returned plan, by the dense kernel."""
    fields = (
        result.value,
        result.value_linear,
        result.value_haar,
        result.potential_a,
        result.potential_b,
    )
    assert all(field.isfinite().all() for field in fields)
    plan = result.plan_operator
    log_plan = plan._log_u.flatten()[:, None].double() + plan._log_v.flatten().double()
    plan = (log_plan + dense.log_kernel(kernel, a.shape)).exp()
    error = l1(plan.sum(1), a.flatten()) + l1(plan.sum(0), b.flatten())
    assert error == pytest.approx(result.residual.item(), abs=1e-4)
    linear = (plan * dense.cost(a.shape, kernel.metric)).sum()
    assert result.value_linear.item() == pytest.approx(linear.item(), rel=2e-4, abs=1e-6)


@pytest.mark.parametrize("eps", DECADES)
def test_one_hot_measures(eps):
    shape, kernel = (8, 9, 40), se2cuda.GibbsKernel(eps, METRIC)
    a, b = diracs(shape, (0, 1, 2), (3, 8, 39))
    cost = dense.cost(shape, METRIC, sources=a.argmax()[None])[b.argmax()].item()
    result = se2cuda.sinkhorn(a, b, kernel)
    values = result.value, result.value_linear, se2cuda.sinkhorn_divergence(a, b, kernel)
    assert result.converged and [v.item() for v in values] == pytest.approx([cost] * 3, rel=2e-4)
    assert result.displacement[:, 0, 1, 2].tolist() == pytest.approx([37, 7], abs=1e-3)


@pytest.mark.parametrize("eps", DECADES)
def test_supports_far_apart(eps):
    kernel, (a, b) = se2cuda.GibbsKernel(eps, METRIC), torch.zeros(2, 2, 4, 48)
    a[..., :4], b[..., -4:] = measures(2, 2, 4, 4)
    result = se2cuda.sinkhorn(a, b, kernel)
    assert result.converged and 41**2 < result.value_linear <= result.value * 1.002
    assert_sound(result, a, b, kernel)


@pytest.mark.parametrize("eps", DECADES)
def test_a_measure_against_itself(eps):
    kernel, a = se2cuda.GibbsKernel(eps, METRIC), measures(4, 6, 7, dtype=torch.float32)
    result = se2cuda.sinkhorn(a, a, kernel)
    assert result.converged and abs(se2cuda.sinkhorn_divergence(a, a.clone(), kernel)) < 1e-4
    assert_sound(result, a, a, kernel)


@pytest.mark.parametrize("eps", [1e-3, 1e-1, 1e2])
def test_barycenters_and_flows_with_exact_zeros(eps):
    kernel, given = se2cuda.GibbsKernel(eps, METRIC), measures(2, 2, 3, 4, dtype=torch.float32)
    centre = se2cuda.barycenter(given, kernel)
    flow = se2cuda.gradient_flow(given, kernel, se2cuda.PorousMedium(3), tau=1.0, steps=2)
    assert centre.converged and flow.converged.all()
    masses = torch.cat([centre.measure.sum()[None], flow.measures.sum((2, 3, 4)).flatten()])
    torch.testing.assert_close(masses, torch.ones(7))


@pytest.mark.parametrize("penalty", [None, 5.0])
def test_two_thousand_forced_iterations(penalty):
    a, b = measures(2, 4, 6, 7, dtype=torch.float32)
    with pytest.warns(se2cuda.ConvergenceWarning):
        forced = se2cuda.sinkhorn(a, b, KERNEL, tol=0, max_iter=2000, marginal_penalty=penalty)
    exact = se2cuda.sinkhorn(a.double(), b.double(), KERNEL, tol=1e-6, marginal_penalty=penalty)
    assert forced.n_iter == 2000 and forced.residual < 1e-5 and not forced.converged
    assert forced.value.item() == pytest.approx(exact.value.item(), rel=1e-5)


def test_an_easy_and_a_hard_item():
    a, b = lifted(digits(2, 2)[:, ::2, ::2], 4)
    easy = diracs(a.shape, (0, 3, 3), (1, 5, 6)).float()
    pairs = torch.stack([easy, torch.stack([a, normalised(b.roll(5, -1))])])
    with pytest.warns(se2cuda.ConvergenceWarning, match="1 of 2"):
        short = se2cuda.sinkhorn(*pairs.unbind(1), KERNEL, max_iter=3)
    assert short.converged.tolist() == [True, False]
    whole = se2cuda.sinkhorn(*pairs.unbind(1), KERNEL)
    alone = torch.stack([se2cuda.sinkhorn(*pair, KERNEL).value for pair in pairs])
    torch.testing.assert_close(whole.value, alone, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "given", [measures(2, 4, 6, 7).float(), diracs((4, 6, 7), (0, 0, 0), (1, 5, 6))]
)
def test_a_tolerance_beyond_the_type(given):
    with pytest.warns(se2cuda.ConvergenceWarning, match="rounding in torch.float32"):
        result = se2cuda.sinkhorn(*given, KERNEL, tol=1e-12)
    assert not result.converged and result.n_iter < 500
    assert_sound(result, *given, KERNEL)


@pytest.mark.parametrize("eps", [1e-2, 2.0])
def test_unbalanced_far_apart_moves_nothing(eps):
    a, b = diracs((2, 3, 60), (0, 0, 0), (1, 2, 59)).requires_grad_()
    result = se2cuda.sinkhorn(a, b, se2cuda.GibbsKernel(eps), marginal_penalty=1.0)
    assert result.converged and result.value.item() == pytest.approx(2 + eps, rel=1e-5)
    assert all(g.isfinite().all() for g in torch.autograd.grad(result.value, (a, b)))


def test_global_state_is_left_alone():
    def state():
        flags = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return *flags, torch.get_float32_matmul_precision(), torch.get_rng_state().tolist()

    a, b = measures(2, 4, 5, 6).requires_grad_()
    before = state()
    se2cuda.sinkhorn_divergence(a, b, KERNEL).backward()
    se2cuda.barycenter(torch.stack([a, b]), KERNEL, debias=True).measure.max().backward()
    se2cuda.jko_step(a, KERNEL, se2cuda.Entropy(), tau=1)
    assert state() == before


@pytest.mark.parametrize("mass", [1e-30, 1e30])
@pytest.mark.parametrize("shift", [0, 2], ids=["to itself", "to another"])
def test_a_plan_scales_with_a_mass_near_the_end_of_float32(mass, shift):
    a, kernel = measures(4, 6, 7).float(), se2cuda.GibbsKernel(2.0)
    b = a.roll(shift, -1)
    found, unit = (se2cuda.sinkhorn(m * a, m * b, kernel, tol=1e-4) for m in (mass, 1))
    assert found.converged and (found.marginal_b / mass - b).abs().sum() < 1e-4
    right = unit.value.item() - kernel.eps * math.log(mass)
    assert found.value.item() / mass == pytest.approx(right, rel=1e-5)
