import inspect
import warnings

import dense
import numpy as np
import pytest
import torch
from basics import digits, l1
from samples import measures

import se2cuda
from se2cuda.compat import pot

NAMES = pot.__all__


@pytest.fixture
def bregman(ot):
    return ot.bregman


@pytest.fixture
def pair():
    images = torch.stack([digits(4, 1)[0], digits(9, 1)[0]])[:, ::2, 3:25].double()
    return (images / images.sum((1, 2), keepdim=True)).numpy()


@pytest.mark.parametrize("name", NAMES)
def test_the_arguments_are_those_of_pot(bregman, name):
    ours, theirs = (
        list(inspect.signature(getattr(library, name)).parameters.values())[:9]
        for library in (pot, bregman)
    )
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.parametrize("method", ["sinkhorn", "sinkhorn_log"])
def test_results_and_logs(bregman, pair, method, capsys):
    options = {"weights": np.array([0.3, 0.7]), "method": method, "stopThr": 1e-10, "log": True}
    theirs, their_log = bregman.convolutional_barycenter2d(5 * pair, 0.01, **options)
    ours, log = pot.convolutional_barycenter2d(5 * pair, 0.01, verbose=True, **options)
    assert (
        type(ours) is np.ndarray and ours.dtype == np.float64 and np.abs(ours - theirs).sum() < 1e-8
    )
    assert log.keys() == their_log.keys() and log["err"][-1] < 1e-10 < log["err"][0]
    assert len(capsys.readouterr().out.splitlines()) == 2 + len(log["err"])
    if method == "sinkhorn":  # a factor can move between U and V
        assert np.allclose(log["U"] * log["V"], their_log["U"] * their_log["V"], 1e-6, 1e-12)


def test_debiased(bregman):
    images = measures(3, 1, 7, 9)[:, 0].numpy() + 1 / 63
    ours, theirs = (
        library.convolutional_barycenter2d_debiased(images, 0.02, stopThr=1e-9)
        for library in (pot, bregman)
    )
    assert np.abs(ours - theirs).sum() < 1e-6


def test_a_wide_kernel_on_an_oblong_image(bregman):
    images = (
        measures(2, 1, 130, 170)[:, 0].numpy()
        * np.linspace(0, 1, 170) ** np.array([0, 4])[:, None, None]
    )
    images /= images.sum((1, 2), keepdims=True)
    ours, theirs = (
        library.convolutional_barycenter2d(images, 0.02, stopThr=1e-10)
        for library in (pot, bregman)
    )
    assert np.abs(ours - theirs).sum() < 1e-8


def test_right_at_a_small_reg_where_the_default_of_pot_is_not(bregman):
    images, reg = np.zeros((2, 21, 21)), 5e-4
    images[0, 1, 1] = images[1, 19, 19] = 1
    exact = np.exp(-(((np.arange(21) - 10) / 20) ** 2) / reg)
    exact = np.outer(exact, exact) / exact.sum() ** 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert (
            not np.abs(
                bregman.convolutional_barycenter2d(images, reg, numItermax=300) - exact
            ).sum()
            < 0.1
        )
    assert np.abs(pot.convolutional_barycenter2d(images, reg) - exact).sum() < 1e-6


def test_gradients_are_those_through_pots_iterations(bregman):
    raw, cotangent, gradients = (
        torch.rand(2, 6, 8, dtype=torch.float64),
        torch.randn(6, 8).double(),
        [],
    )
    for library in (pot, bregman):
        leaves = raw.clone().requires_grad_(), torch.tensor([0.3, 0.9]).double().requires_grad_()
        images, weights = (
            leaves[0] / leaves[0].sum((1, 2), keepdim=True),
            leaves[1] / leaves[1].sum(),
        )
        found = library.convolutional_barycenter2d(images, 0.05, weights, stopThr=1e-12)
        gradients.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(found, leaves, cotangent)])
        )
    assert torch.allclose(*gradients, atol=1e-8)


def test_on_se2():
    given = measures(2, 4, 5, 6)
    exact = dense.barycenter(se2cuda.GibbsKernel(0.1, (1, 2, 0.3), spacing=0.2), given, [0.5, 0.5])
    assert (
        l1(pot.convolutional_barycenter2d(given, 0.1, stopThr=1e-10, metric=(1, 2, 0.3)), exact)
        < 1e-8
    )


def test_warnings_and_errors(pair):
    with pytest.warns(UserWarning, match="Convolutional Sinkhorn did not converge"):
        assert pot.convolutional_barycenter2d(pair, 0.01, numItermax=3, log=True)[1]["niter"] == 2
    pot.convolutional_barycenter2d(list(pair), 0.01, numItermax=3, warn=False, stabThr=1e-30)
    with pytest.warns(UserWarning, match="masses of A run from 1 to 4"):
        assert pot.convolutional_barycenter2d([pair[0], 4 * pair[1]], 0.01).sum() == pytest.approx(
            2
        )
    for message, arguments in {
        "Unknown method": (pair, 1, None, "x"),
        "reg must": (pair, 0),
        "A holds": (-pair, 1),
        "A must": (pair[0], 1),
        "weights": (pair, 1, [1]),
    }.items():
        with pytest.raises(ValueError, match=message):
            pot.convolutional_barycenter2d(*arguments)


@pytest.mark.parametrize("shape", [(2, 4, 5, 3), (2, 6, 6, 6)])
def test_four_axes_are_queried_unless_there_is_a_metric(shape):
    with pytest.warns(UserWarning, match="Volumes are not supported.* is colour"):
        found = pot.convolutional_barycenter2d(np.ones(shape), 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (
            pot.convolutional_barycenter2d(np.ones(shape), 0.1, metric=(1, 1, 1)) == found
        ).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_weight_that_rounding_has_made_negative(pair, dtype):
    images, near = np.stack([*pair, pair[0]]), np.array([0.8, 0.2, -np.finfo(dtype).eps / 4], dtype)
    found, right = (pot.convolutional_barycenter2d(images, 0.02, w) for w in (near, near.clip(0)))
    assert np.array_equal(found, right)
    with pytest.raises(ValueError, match="weights holds a negative"):
        pot.convolutional_barycenter2d(images, 0.02, np.array([0.8, 0.2, -1e-5], dtype))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("weights", [None, np.full(2, 0.5), np.full(2, 0.5, np.float32)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_type_of_the_result_is_that_of_pot(bregman, pair, name, weights, dtype):
    ours, theirs = (getattr(x, name)(pair.astype(dtype), 0.02, weights) for x in (pot, bregman))
    assert ours.dtype == theirs.dtype


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_unequal_masses_end_as_the_manual_says(bregman, pair):
    images = pair * np.array([1, 4])[:, None, None]
    default, in_logs = (
        bregman.convolutional_barycenter2d(images, 0.02, method=method, numItermax=400)
        for method in ("sinkhorn", "sinkhorn_log")
    )
    assert default.sum() == pytest.approx(4, 0.01)
    assert np.abs(pot.convolutional_barycenter2d(images, 0.02) - in_logs).sum() < 1e-3


def test_jax_arrays_come_back_and_tracing_is_refused():
    jax = pytest.importorskip("jax")
    images = np.random.default_rng(0).dirichlet(np.ones(20), 2).reshape(2, 4, 5).astype(np.float32)
    found = pot.convolutional_barycenter2d(given := jax.numpy.asarray(images), 0.1)
    assert isinstance(found, jax.Array) and np.array_equal(
        found, pot.convolutional_barycenter2d(images, 0.1)
    )
    with pytest.raises(TypeError, match="traced by JAX"):
        jax.grad(lambda a: pot.convolutional_barycenter2d(a, 0.1)[0, 0])(given)
