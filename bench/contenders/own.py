"""The backends of se2cuda."""

import os

import pytest
from cases import solve
from harness import contender, own_name, require

import se2cuda

WORKS = ("apply", "log_apply", "distance", "barycenter", "loss", "flow")


def prepare(case, given, backend="auto"):
    k = case.kernel
    kernel = se2cuda.GibbsKernel(k.eps, k.metric, distance=k.distance, backend=backend)
    if case.work in ("apply", "log_apply"):
        return lambda: getattr(kernel, case.work)(given)
    return lambda: solve(case, given, kernel, 1e-3)


contender("se2cuda", *WORKS, "plane", "plane distance", "plane debiased")(prepare)


@contender(own_name("triton"), *WORKS)
def triton(case, given):
    require(given.is_cuda, "needs a GPU")
    pytest.importorskip("triton")
    return prepare(case, given, "triton")


@contender("se2cuda, AVX2", "apply", "log_apply")
def avx2(case, given):
    require("avx512" in se2cuda.describe_backend(given.device), "no wider set to compare with")
    job = prepare(case, given)

    def narrowed():  # patching the whole environment would take longer than a small job
        os.environ["SE2CUDA_ISA"] = "avx2"
        try:
            return job()
        finally:
            del os.environ["SE2CUDA_ISA"]

    return narrowed


@contender("se2cuda, reference", "apply", "log_apply")
def reference(case, given):
    require(given.numel() < 20_000, "too slow at this size")
    return prepare(case, given, "reference")
