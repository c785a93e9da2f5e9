"""SciPy, DLPack, the dense matrix, and the installed C package."""

import subprocess
from pathlib import Path

import dense
import numpy as np
import pytest
import torch
from samples import measures
from scipy.sparse.linalg import eigsh

import se2cuda
from se2cuda.compat.scipy import kernel_operator, plan_operator

GRID, KERNEL = (4, 3, 5), se2cuda.GibbsKernel(2.0, (1, 2, 1))
ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("options", [{}, {"distance": "combined", "p": 1.5}])
@pytest.mark.parametrize("grid", [GRID, (3, 1, 6), (1, 4, 2)])
def test_cost_matrix(grid, options):
    kernel = se2cuda.GibbsKernel(0.3, (1, 2, 1), spacing=0.7, **options)
    assert torch.allclose(
        kernel.cost_matrix(grid), -0.3 * dense.log_kernel(kernel, grid), 1e-12, 1e-12
    )


def test_a_cost_matrix_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="cost matrix"):
        KERNEL.cost_matrix((16, 512, 512))


def test_kernel_operator():
    operator, matrix = kernel_operator(KERNEL, GRID), dense.log_kernel(KERNEL, GRID).exp().numpy()
    assert np.allclose(eigsh(operator, 3)[0], np.linalg.eigvalsh(matrix)[-3:])
    columns = np.random.default_rng(0).normal(size=(60, 4)).view(complex)
    assert np.allclose(operator.H @ columns, matrix @ columns)


def test_plan_operator():
    a, b = measures(2, *GRID)
    operator, plan = (
        plan_operator(se2cuda.sinkhorn(a, b, KERNEL, tol=1e-11)),
        dense.plan(KERNEL, a, b).numpy(),
    )
    assert np.allclose(operator @ np.eye(60), plan) and np.allclose(
        operator.T @ np.ones(60), b.flatten()
    )


def test_an_input_through_dlpack_alone():
    class Foreign:
        def __init__(self, array):
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    f = torch.rand(GRID)
    assert torch.equal(KERNEL.log_apply(Foreign(f.numpy())), KERNEL.log_apply(f))


def test_a_c_program_builds_against_the_installed_package(tmp_path):
    if not (ROOT / "build/editable").is_dir():
        pytest.skip("needs the build folder of `make install`")
    for command in (
        ["cmake", "--install", ROOT / "build/editable", "--prefix", tmp_path / "prefix"],
        [
            "cmake",
            "-S",
            ROOT / "examples/c",
            "-B",
            tmp_path,
            f"-DCMAKE_PREFIX_PATH={tmp_path}/prefix",
        ],
        ["cmake", "--build", tmp_path],
    ):
        subprocess.run(command, check=True)
    said = subprocess.run(tmp_path / "blur", check=True, capture_output=True, text=True).stdout
    last = dense.log_kernel(se2cuda.GibbsKernel(1, (1, 1.5, 3)), (8, 20, 30), [0])[-1, 0]
    assert (
        f"0 of 4800 cells are wrong; the last is {last:.4f}" in said
        and "depth must be positive" in said
    )
