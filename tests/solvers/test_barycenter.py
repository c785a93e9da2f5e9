import functools
import re

import dense
import pytest
import torch
from basics import METRIC, digits, l1, lifted
from samples import diracs, measures, mirror, quarter_turn

import se2cuda
from se2cuda.solvers import progress

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def test_every_backend_against_the_dense_algorithm(target):
    given, weights, geometry = measures(2, 2, 3, 4), [0.3, 0.7], (9.0, (1, 1.5, 1))
    result = se2cuda.barycenter(target(given), target.kernel(*geometry), weights, tol=1e-6)
    exact = dense.barycenter(se2cuda.GibbsKernel(*geometry), given, weights)
    assert result.converged and result.residual <= 1e-6 and l1(result.measure, exact) < 3e-6


@pytest.mark.parametrize("eps", [1e-3, 0.1, 1.0, 100.0])
def test_between_diracs(eps):
    """The barycenter is the weighted geometric mean of the two columns of the kernel."""
    shape, kernel = (8, 20, 33), se2cuda.GibbsKernel(eps, (1, 5, 2.5))
    ends = diracs(shape, (0, 17, 2), (6, 3, 30))
    columns = dense.log_kernel(kernel, shape, ends.flatten(1).argmax(1))
    exact = (columns @ torch.tensor([0.3, 0.7], dtype=torch.float64)).softmax(0).view(shape)
    result = se2cuda.barycenter(ends, kernel, [3, 7])
    assert result.converged and result.measure.dtype == torch.float32
    assert l1(result.measure, exact) < 1e-3


def test_batches_broadcast_with_a_path_of_weights():
    given, path = measures(2, 1, 2, 4, 5, 6), torch.tensor([[1.0, 0], [1, 3], [0, 2]])
    result = se2cuda.barycenter(given, KERNEL, path, tol=1e-9)
    assert result.residual.shape == result.converged.shape == (2, 3)
    for b in range(2):
        for t, weights in enumerate(path):
            exact = dense.barycenter(KERNEL, given[b, 0], weights / weights.sum())
            assert l1(result.measure[b, t], exact) < 1e-7


def test_one_measure_is_blurred_once():
    given = measures(1, 4, 6, 5)
    exact = dense.apply(KERNEL, given[0] / dense.apply(KERNEL, torch.ones_like(given[0])))
    assert l1(se2cuda.barycenter(given, KERNEL, tol=1e-12).measure, exact) < 1e-12


@pytest.mark.parametrize("mass", [1e-20, 255.0, 1e20])
def test_mass_is_kept_and_does_not_change_the_work(mass):
    given = measures(2, 4, 6, 5, dtype=torch.float32)
    unit, scaled = (se2cuda.barycenter(given * m, KERNEL, tol=1e-4) for m in (1, mass))
    assert scaled.converged and l1(scaled.measure / mass, unit.measure) < 1e-4


@pytest.mark.parametrize("move", [quarter_turn, mirror])
def test_equivariance(move):
    given = measures(2, 8, 7, 9)
    plain, moved = (se2cuda.barycenter(m, KERNEL, tol=1e-10).measure for m in (given, move(given)))
    assert l1(move(plain), moved) < 1e-9


def test_inputs_are_left_alone_and_repeats_are_equal():
    given = lifted(digits(4, 3))
    before = given.clone()
    first, second = (se2cuda.barycenter(given, KERNEL).measure for _ in range(2))
    assert torch.equal(given, before) and torch.equal(first, second)


def test_any_strides_and_modes():
    given = measures(2, 4, 6, 5, dtype=torch.float32)
    expected = se2cuda.barycenter(given, KERNEL).measure
    strided = torch.stack([given, given], -1)[..., 0]
    with torch.inference_mode(), torch.autocast("cpu"):
        assert l1(se2cuda.barycenter(strided, KERNEL).measure, expected) < 1e-5
    assert l1(se2cuda.barycenter(given.mT.contiguous().mT, KERNEL).measure, expected) < 1e-5
    assert torch.equal(se2cuda.barycenter(list(given), KERNEL).measure, expected)


def test_empty_batch():
    result = se2cuda.barycenter(torch.ones(0, 2, 4, 3, 3), KERNEL)
    assert result.measure.shape == (0, 4, 3, 3) and result.converged.shape == (0,)


def test_stopping_short_warns_at_the_caller():
    with pytest.warns(se2cuda.ConvergenceWarning, match="1 of 2.*max_iter=3") as caught:
        result = se2cuda.barycenter(lifted(digits(4, 2)), KERNEL, [[1, 0], [1, 1]], max_iter=3)
    assert result.converged.tolist() == [True, False] and result.n_iter == 3
    assert caught[0].filename == __file__


def test_a_tolerance_beyond_the_type_stops_early():
    with pytest.warns(se2cuda.ConvergenceWarning, match="rounding in torch.float32"):
        result = se2cuda.barycenter(measures(2, 4, 6, 5).float(), KERNEL, tol=1e-12)
    assert not result.converged and result.residual < 1e-5 and result.n_iter < 500


def test_progress_bar(capsys):
    result = se2cuda.barycenter(measures(2, 4, 6, 5), KERNEL, progress=True)
    assert f"barycenter: {result.n_iter} iterations" in capsys.readouterr().err
    se2cuda.barycenter(measures(2, 4, 6, 5), KERNEL)
    assert capsys.readouterr().err == ""


PAIR = measures(2, 2, 4, 6, 5)
JOBS = {
    "barycenter": lambda: se2cuda.barycenter(PAIR, KERNEL, tol=1e-9, progress=True),
    "no tol": lambda: se2cuda.sinkhorn(*PAIR, KERNEL, tol=0, max_iter=60, progress=True),
    "divergence": lambda: se2cuda.sinkhorn_divergence(*PAIR, KERNEL, tol=1e-9, progress=True),
    "flow": lambda: se2cuda.gradient_flow(
        PAIR, KERNEL, se2cuda.Entropy(), tau=1, steps=4, progress=True
    ),
    "images": lambda: se2cuda.image_barycenter(PAIR[:, :, 0], tol=1e-9, progress=True),
    "table": lambda: se2cuda.pairwise_divergences(PAIR[0, 0], tol=1e-9, progress=True),
}


@pytest.mark.filterwarnings("ignore::se2cuda.ConvergenceWarning")
@pytest.mark.parametrize("job", JOBS)
def test_the_bar_fills_as_the_work_is_done(capsys, monkeypatch, job):
    monkeypatch.setattr(progress, "tqdm", functools.partial(progress.tqdm, mininterval=0))
    JOBS[job]()
    shares = [int(share) for share in re.findall(r"(\d+)%", capsys.readouterr().err)]
    assert shares == sorted(shares) and shares[0] == 0 and shares[-2:] == [100, 100]
    assert any(20 < share < 80 for share in shares)


@pytest.mark.parametrize("orientations", [1, 8])
def test_a_gradient_in_float32_on_dense_and_on_sparse_images(orientations):
    """On the plane the mass is sparse, and the fields of the linear solve have outliers."""
    images = torch.nn.functional.interpolate(torch.stack([digits(4, 1), digits(9, 1)]), 56)[:, 0]
    given, kernel = lifted(images, orientations), se2cuda.GibbsKernel(2.0, METRIC)

    def gradients(measures, tol):
        leaves = measures.requires_grad_(), torch.ones(2, dtype=measures.dtype, requires_grad=True)
        centre = se2cuda.barycenter(leaves[0], kernel, leaves[1], tol=tol).measure
        return torch.autograd.grad((centre * images[0]).sum(), leaves)

    found, right = gradients(given.clone(), 1e-4), gradients(given.double(), 1e-8)
    assert l1(found[0] * given, right[0] * given) < 5e-3 * (right[0] * given).abs().sum()
    assert l1(found[1], right[1]) < 5e-3 * right[1].abs().sum()
