"""Transport between walls, beside the same loop in plain PyTorch."""

import pytest
import torch
from devices import is_gpu
from plain_bridge import plain_hop, plain_iterations

import se2cuda

OPTIONS = {"eps": 80.0, "metric": (1, 2, 3), "steps": 40, "reach": 5, "forward_only": True}
SMALL_OPTIONS = {"eps": 36.0, "steps": 18, "reach": 3}


def warehouse(device, stride=1):
    """Cars in two aisles, and two bays of other sizes, on 16 x 120 x 72 at stride 1."""
    walls, (a, b) = torch.ones(120, 72, dtype=torch.bool), torch.zeros(2, 16, 120, 72)
    walls[2:-2, 2:-2] = False
    for column in (11, 29, 47):
        walls[70:112, column : column + 6] = walls[40:58, column : column + 6] = True
    a[12, 95:110, 19:27] = a[12, 95:110, 37:45] = b[4, 4:11, 36:52] = b[8, 23:31, 16:24] = 1
    a, b, walls = (x[..., ::stride, ::stride].contiguous() for x in (a, b, walls))
    return (a / a.sum()).to(device), (b / b.sum()).to(device), walls


@pytest.mark.large
def test_a_bridge_in_a_warehouse(in_units, note, device):
    a, b, walls = warehouse(device)
    result = in_units(lambda: se2cuda.bridge(a, b, se2cuda.PathKernel(**OPTIONS, walls=walls)), 3)
    assert result.converged
    note(f"{result.n_iter} iterations")


@pytest.mark.solves
def test_a_bridge_against_as_many_plain_iterations(against, note, device, backend, small):
    a, b, walls = warehouse(device, 3 if small else 1)
    options, errors = OPTIONS | SMALL_OPTIONS if small else OPTIONS, []
    kernel = se2cuda.PathKernel(**options, walls=walls, backend=backend)
    hop, steps = plain_hop(options, walls, 16, device), options["steps"]
    one_hop = se2cuda.PathKernel(
        **options | {"eps": options["eps"] / steps, "steps": 1}, walls=walls
    )
    ours, theirs = one_hop.apply(a.double()).flatten(1), hop(a.flatten(1).double(), adjoint=False)
    assert (ours / ours.sum() - theirs / theirs.sum()).abs().sum() < 1e-6
    probe = torch.rand_like(theirs)
    assert (hop(probe, adjoint=True) * a.flatten(1)).sum().item() == pytest.approx(
        (probe * theirs).sum().item()
    )

    count = se2cuda.bridge(a, b, kernel).n_iter
    plain = plain_iterations(hop, steps, a, b, count)
    result = against(
        lambda: se2cuda.bridge(a, b, kernel),
        lambda: errors.append(plain()),
        "plain PyTorch",
        3 if is_gpu(device) else 1,
        is_rival=True,
    )
    assert result.converged
    note(f"{count} iterations, after which plain PyTorch is at an error of {errors[-1]:.2g}")
