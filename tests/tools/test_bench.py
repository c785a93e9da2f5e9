"""The benchmarks' rival gives right answers, and their figures are kept."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import dense
import devices
import launches
import pytest
import torch
import tuned_loop
from basics import METRIC, digits, l1, lifted

import se2cuda

ROOT = Path(__file__).parents[2]
KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


def small_digits(label):
    return torch.nn.functional.avg_pool2d(digits(label, 2), 3) / 255


def job_on(gpu, tf32, make, *inputs):
    """Return the second answer of a job, which must not depend on what the first has left."""
    with devices.cudnn(tf32):
        job = make(KERNEL, *(x.to(gpu.device) for x in inputs))
        job()
        return job().cpu()


@pytest.mark.parametrize("tf32", [False, True])
def test_the_tuned_loop_gives_the_dense_answers(gpu, tf32):
    pair = lifted(small_digits(2).double(), 8)
    right = dense.barycenter(KERNEL, pair, [0.5, 0.5], 1e-7)
    assert l1(job_on(gpu, tf32, tuned_loop.barycenter, pair.float()), right) < 3e-3

    plan, product = dense.plan(KERNEL, *pair, tol=1e-7), torch.outer(*pair.flatten(1))
    entropy = (plan * (plan / product).log())[plan > 0].sum()
    value = (plan * dense.cost(pair.shape[1:], METRIC)).sum() + KERNEL.eps * entropy
    found = job_on(gpu, tf32, tuned_loop.distance, pair.float())
    assert found.item() == pytest.approx(value.item(), 1e-3)


def test_the_tuned_loop_gives_the_gradient_of_the_loss(gpu):
    x, y = small_digits(3), small_digits(8)
    loss = se2cuda.SinkhornLoss(KERNEL, lift="score", tol=1e-6)
    (right,) = torch.autograd.grad(
        loss(leaf := x.double().requires_grad_(), y.double()).sum(), leaf
    )
    assert l1(job_on(gpu, False, tuned_loop.loss_gradient, x, y), right) < 1e-2 * right.abs().sum()


def test_launches_are_grouped_by_kernel_and_tiling():
    def event(name, blocks, microseconds, category="kernel"):
        sizes = {"grid": [blocks, 1, 1], "block": [128, 1, 1]}
        resources = {"registers per thread": 96, "shared memory": 512}
        return {"cat": category, "name": name, "dur": microseconds, "args": sizes | resources}

    stencil = (
        "void se2cuda::cuda::stencil<float, se2cuda::cuda::GibbsTaps<float>, 8, 8>"
        "(se2cuda::cuda::StencilJob<float, se2cuda::cuda::GibbsTaps<float> >, long)"
    )
    hop = "void se2cuda::cuda::(anonymous namespace)::hop<double>(se2cuda::Hop, long)"
    events = [
        {"ph": "M", "name": "process_name"},
        event("Memcpy DtoH", 1, 99, "gpu_memcpy"),
        *(event(stencil, 264, time) for time in (10, 30, 11)),
        event(stencil, 8, 5),
        event(hop, 8, 70),
    ]
    found = launches.grouped(events, "kernel")
    assert [(row["kernel"], row["blocks"], row["count"]) for row in found] == [
        ("hop<double>", 8, 1),
        ("stencil<float, GibbsTaps<float>, 8, 8>", 264, 3),
        ("stencil<float, GibbsTaps<float>, 8, 8>", 8, 1),
    ]
    assert (found[1]["seconds"], found[1]["total_seconds"]) == pytest.approx((11e-6, 51e-6))


def test_a_copy_runs_alone_and_keeps_its_rows_if_it_is_killed(tmp_path):
    pytest.importorskip("pytest_benchmark")
    shutil.copytree(ROOT / "bench", tmp_path / "bench")
    (tmp_path / "bench/bench_z.py").write_text("import os\ndef test_end(): os._exit(9)")
    options = "--benchmark-disable", "--device=cpu", "--results=run.json"
    command = sys.executable, "-m", "pytest", "bench", *options, "-k", "test_apply or test_end"
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 9, ran.stdout
    rows = json.loads((tmp_path / "run.json").read_text())["rows"]
    assert [(row["contender"], row["status"]) for row in rows] == 2 * [
        ("se2cuda", "ok"),
        ("conv2d 11 x 11", "ok"),
    ]
