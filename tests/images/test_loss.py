import pytest
import torch
from basics import METRIC, digits, normalised
from samples import measures

import se2cuda

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def test_measures_are_scaled_and_compared():
    a, b = measures(2, 3, 4, 5, 6)
    found = se2cuda.SinkhornLoss(KERNEL, orientations=4, tol=1e-8)(5 * a, b)
    torch.testing.assert_close(found, se2cuda.sinkhorn_divergence(a, b, KERNEL, tol=1e-8))


def test_images_compare_both_signs_of_their_scores():
    x, y = (digits(label, 2)[:, ::3, ::3].double() for label in (3, 8))
    parts = [
        [normalised((sign * se2cuda.lift_image(i, 6)).clamp_min(0)) for i in (x, y)]
        for sign in (1, -1)
    ]
    exact = sum(se2cuda.sinkhorn_divergence(*pair, KERNEL, tol=1e-8) for pair in parts) / 2
    loss = se2cuda.SinkhornLoss(inputs="images", lift="score", orientations=6, tol=1e-8)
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


@pytest.mark.parametrize("lift", [None, "score"])
@pytest.mark.parametrize("channels", [2, 3, 5])
def test_channels_are_never_taken_for_orientations(lift, channels):
    x, y = torch.rand(2, 2, channels, 6, 5)
    with pytest.raises(ValueError, match=r"pass inputs='images' .* inputs='measures'"):
        se2cuda.SinkhornLoss(lift=lift)(x, y)


@pytest.mark.parametrize("options", [{}, {"lift": "ink"}, {"inputs": "images"}])
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_channels_that_come_last_are_refused(options, channels):
    x, y = torch.rand(2, 2, 16, 12, channels)
    with pytest.raises(ValueError, match=r"x.movedim\(-1, 1\) with inputs='images'"):
        se2cuda.SinkhornLoss(**options)(x, y)


def test_the_default_does_not_depend_on_the_margin_and_agrees_with_the_table():
    x, y = (digits(label, 1)[:, ::2, ::2] / 255 for label in (3, 8))
    value, wide = (
        se2cuda.SinkhornLoss()(x, y),
        torch.nn.functional.pad(torch.stack([x, y]), [20] * 4),
    )
    torch.testing.assert_close(se2cuda.SinkhornLoss()(*wide[:, :, None]), value, rtol=1e-3, atol=0)
    torch.testing.assert_close(se2cuda.pairwise_divergences(x, y)[0], value, rtol=1e-3, atol=0)


def test_the_default_pushes_no_pixel_up_towards_an_empty_target():
    x = (0.05 + digits(3, 1)[:, ::2, ::2] / 300).requires_grad_()
    value = se2cuda.SinkhornLoss(marginal_penalty=10.0)(x, 0 * x.detach())
    assert (torch.autograd.grad(value, x)[0] > 0).all()
