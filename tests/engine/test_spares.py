"""A small solve takes over the launches of an earlier one. Nothing else may pass between them."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import samples
import torch
from torch.utils import _pytree as pytree

import se2cuda
from se2cuda.engine.spares import SHARED

KERNEL = se2cuda.GibbsKernel(2.0, (1, 1.5, 3))
SIDE = 24


def lumps(seed, count, width=None):
    """Return measures that lie near to each other or far apart, and so need other truncations."""
    generator = torch.Generator().manual_seed(seed)
    reach, width = (2, 6, 22)[seed % 3], width or (4.0, 1.0)[seed % 2]
    centres = SIDE / 2 + reach * (torch.rand(2, count, 3, 1, 1, 1, generator=generator) - 0.5)
    rows, columns = torch.arange(SIDE).view(-1, 1) - centres[0], torch.arange(SIDE) - centres[1]
    bumps = (-(rows**2 + columns**2) / width**2).exp().sum(1)
    masses = bumps.where(bumps > 1e-4, 0) * torch.rand(count, 4, SIDE, SIDE, generator=generator)
    return masses / masses.sum((1, 2, 3), keepdim=True)


def transport(seed, **settings):
    found = se2cuda.sinkhorn(*lumps(seed, 2) * (1 + seed), KERNEL, **settings)
    fields = found.potential_a, found.potential_b, found.marginal_a, found.marginal_b
    return found.value, found.residual, found.n_iter, *fields


def batch_with_one_far(seed):
    a, b = torch.stack([samples.blobs(distance) for distance in (1, 28, 2, 3)], 1).roll(seed, 1)
    found = se2cuda.sinkhorn(a, b, KERNEL)
    return found.value, found.potential_a, found.n_iter


def warm_transport(seed):
    a, b = lumps(seed, 2)
    found = se2cuda.sinkhorn(a, b, KERNEL, init=se2cuda.sinkhorn(a, b, KERNEL, tol=0.1))
    return found.value, found.potential_b, found.n_iter


def divergence(seed):
    a, b = lumps(seed, 2)
    value = se2cuda.sinkhorn_divergence(a.requires_grad_(), b, KERNEL)
    return value.detach(), *torch.autograd.grad(value, a)


def barycenter(seed, **settings):
    measures = lumps(seed, 3).requires_grad_()
    weights = torch.tensor([1.0, 2.0, 1.0 + seed], requires_grad=True)
    found = se2cuda.barycenter(measures, KERNEL, weights=weights, **settings)
    gradients = torch.autograd.grad(found.measure.square().sum(), (measures, weights))
    return found.measure.detach(), found.n_iter, *gradients


def flow(seed):
    energy = se2cuda.Potential(30 * lumps(seed + 9, 1, 4.0)[0]) + se2cuda.Entropy()
    found = se2cuda.gradient_flow(
        lumps(seed, 1, 4.0)[0], KERNEL, energy, tau=1.0, steps=2, debias=False
    )
    return found.measures, found.n_iter


JOBS = {
    "transport": transport,
    "tight transport": lambda seed: transport(seed, tol=2e-6),
    "penalty": lambda seed: transport(seed, marginal_penalty=200.0),
    "routes": batch_with_one_far,
    "warm start": warm_transport,
    "divergence": divergence,
    "barycenter": barycenter,
    "barycenter with a penalty": lambda seed: barycenter(seed, marginal_penalty=100.0),
    "flow": flow,
}


def without_spares(job, seed):
    with mock.patch.object(SHARED, "largest", 0):
        return job(seed)


def assert_same_bits(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", JOBS)
def test_a_result_has_the_same_bits_whatever_was_solved_before_or_after(name):
    seeds = 0, 5, 3, 2, 1, 5, 4, 0
    found = [JOBS[name](seed) for seed in seeds]
    expected = {seed: without_spares(JOBS[name], seed) for seed in set(seeds)}
    for seed, own in zip(seeds, found, strict=True):
        assert_same_bits(own, expected[seed])


def test_a_backward_pass_may_follow_a_later_solve():
    def gradient(seed, between=lambda: None):
        measures = lumps(seed, 3).requires_grad_()
        found = se2cuda.barycenter(measures, KERNEL).measure
        between()
        return torch.autograd.grad(found.square().sum(), measures)

    assert_same_bits(gradient(0, lambda: gradient(3)), without_spares(gradient, 0))


def test_a_later_solve_leaves_the_input_of_an_earlier_one_as_it_was():
    given = [lumps(seed, 2) for seed in range(3)]
    for measures in given:
        se2cuda.sinkhorn(*measures, KERNEL, marginal_penalty=5.0)
        se2cuda.barycenter(measures, KERNEL)
    assert_same_bits(given, [lumps(seed, 2) for seed in range(3)])


def test_threads_that_solve_one_form_at_once_get_their_own_answers():
    seeds = [*range(6)] * 4
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(transport, seeds))
    assert_same_bits(found, [without_spares(transport, seed) for seed in range(6)] * 4)


@pytest.mark.parametrize("job", [transport, flow])
def test_a_solve_in_inference_mode_may_precede_one_outside_of_it(job):
    with torch.inference_mode():
        inside = job(0)
    assert_same_bits(job(0), pytree.tree_map_only(torch.Tensor, torch.clone, inside))


def test_an_interrupted_solve_leaves_nothing_to_the_next():
    def interrupt(iterations, error):
        raise KeyboardInterrupt

    barycenter(1)
    with pytest.raises(KeyboardInterrupt):
        barycenter(2, progress=interrupt)
    assert_same_bits(barycenter(0), without_spares(barycenter, 0))


def test_a_learned_kernel_and_the_input_are_freed_after_their_solve():
    eps, measures = torch.tensor(2.0, requires_grad=True), lumps(0, 2)
    se2cuda.sinkhorn(*measures, se2cuda.GibbsKernel(1.25 * eps, (1, 1.5, 3))).value.backward()
    se2cuda.barycenter(measures, se2cuda.GibbsKernel(1.25 * eps, (1, 1.5, 3)))
    references = [weakref.ref(eps), weakref.ref(measures)]
    del eps, measures
    gc.collect()
    assert [reference() for reference in references] == [None, None]
