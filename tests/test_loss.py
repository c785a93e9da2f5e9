import pytest
import torch
from basics import METRIC, digits, normalised
from samples import measures

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def test_measures_are_scaled_and_compared():
    a, b = measures(2, 3, 4, 5, 6)
    found = se2cuda.SinkhornLoss(KERNEL, tol=1e-8)(5 * a, b)
    torch.testing.assert_close(found, se2cuda.sinkhorn_divergence(a, b, KERNEL, tol=1e-8))


def test_images_compare_both_signs_of_their_scores():
    x, y = (digits(label, 2)[:, ::3, ::3].double() for label in (3, 8))
    parts = [
        [normalised((sign * se2cuda.lift_image(i, 6)).clamp_min(0)) for i in (x, y)]
        for sign in (1, -1)
    ]
    exact = sum(se2cuda.sinkhorn_divergence(*pair, KERNEL, tol=1e-8) for pair in parts) / 2
    loss = se2cuda.SinkhornLoss(inputs="images", orientations=6, tol=1e-8)
    torch.testing.assert_close((loss(x, y), loss(x[:, None], y[:, None])), (exact, exact))


@pytest.mark.parametrize("options", [{}, {"orientations": 1}, {"marginal_penalty": 5.0}])
def test_gradients_pass_through_the_lift(options):
    kernel = se2cuda.GibbsKernel(2.0, (1, 1.5, 1))  # a quarter turn is cheap, so solves are short
    loss = se2cuda.SinkhornLoss(kernel, **{"orientations": 4, "tol": 1e-8, **options})
    images = [
        torch.rand(2, 4, 5, dtype=torch.float64).pow(3).add(0.01).requires_grad_() for _ in "xy"
    ]
    assert torch.autograd.gradcheck(loss, images, fast_mode=True)


def test_channels_are_averaged():
    x, y = torch.rand(2, 2, 3, 6, 5).double() ** 4
    loss = se2cuda.SinkhornLoss(inputs="images", orientations=4, tol=1e-9)
    torch.testing.assert_close(
        loss(x, y), loss(x.flatten(0, 1), y.flatten(0, 1)).view(2, 3).mean(1)
    )
    with pytest.warns(UserWarning, match="taken as three orientations") as raised:
        found = se2cuda.SinkhornLoss()(x, y)
    assert raised[0].filename == __file__
    assert torch.equal(found, se2cuda.SinkhornLoss(inputs="measures")(x, y))
