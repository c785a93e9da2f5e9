"""The choice of backend, the self-check, and the host side of the GPU backends."""

import itertools
import json
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import dense
import emulator
import numpy as np
import pytest
import torch
from basics import METRIC, l1
from samples import assert_logs_agree, blobs, measures
from torch.utils._python_dispatch import TorchDispatchMode

import se2cuda
from se2cuda import backends, cli
from se2cuda.backends import self_check
from se2cuda.backends.by_type import ByType
from se2cuda.backends.cuda import CudaBackend
from se2cuda.backends.reference import ReferenceBackend
from se2cuda.cli import doctor
from se2cuda.engine import ranks

ROOT = Path(__file__).parents[2]
CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
KERNEL = se2cuda.GibbsKernel(2.0, METRIC, backend="cuda")


class Faulty(ReferenceBackend):
    def convolve(self, field, bank):
        output = super().convolve(field, bank)
        output[-1, -1, -1, -1] += 1e-3
        return output


@pytest.fixture
def pretend(monkeypatch):
    """Stands in for a GPU: backends are what the test gives, and checks run on the CPU."""
    given, checks, check = {}, [], self_check.worst_error

    def create(name):
        backend = given.get(name, ReferenceBackend())
        if isinstance(backend, Exception):
            raise backend
        return backend

    monkeypatch.setattr(backends, "_verdicts", {})
    monkeypatch.setattr(backends, "create", create)
    monkeypatch.setattr(backends, "device_types", lambda _: ())
    monkeypatch.setattr(backends, "capturing_on", lambda _: given.get("capturing", False))
    monkeypatch.setattr(
        self_check,
        "worst_error",
        lambda b, _, __, types: checks.append(b) or check(b, CPU, (2,), types),
    )
    return given, checks


def test_auto_takes_cuda_and_checks_it_once_outside_capture(pretend):
    given, checks = pretend
    given.update(cuda=ReferenceBackend(), capturing=True)
    assert backends.load("auto", GPU) is given["cuda"] and not checks
    given["capturing"] = False
    assert backends.load("auto", GPU) is backends.load("cuda", GPU) is given["cuda"]
    assert checks == [given["cuda"]] * 2


def test_auto_falls_back_with_the_cause_but_a_name_raises(pretend):
    given, _ = pretend
    given.update(cuda=ImportError("it was not built"), triton=Faulty())
    with pytest.warns(RuntimeWarning) as caught:
        assert type(backends.load("auto", GPU)) is ReferenceBackend
    causes = {"cuda": "it was not built", "triton": "it failed its self-check: convolve"}
    for warning, (name, cause) in zip(caught[:-1], causes.items(), strict=True):
        assert f"{name!r} cannot run on cuda:0: {cause}" in str(warning.message)
        with pytest.raises(RuntimeError, match=cause):
            backends.load(name, GPU)
    assert "hundreds of times as long" in str(caught[-1].message)


class FaultyInFloat64(ReferenceBackend):
    def convolve(self, field, bank):
        return super().convolve(field, bank) + 1e-3 * (field.dtype == torch.float64)


def test_each_type_is_judged_by_itself(pretend):
    given, _ = pretend
    given.update(cuda=ImportError("it was not built"), triton=FaultyInFloat64())
    with pytest.warns(RuntimeWarning) as caught:
        auto = backends.load("auto", GPU)
    assert "no kernels for torch.float64 on cuda:0" in str(caught[-1].message)
    assert auto.backends[torch.float32] is given["triton"]
    field, bank, named = (
        torch.ones(1, 1, 1, 1),
        torch.ones(1, 1, 1, 1, 1),
        backends.load("triton", GPU),
    )
    assert named.convolve(field, bank) == auto.convolve(field.double(), bank.double()) == 1
    with pytest.raises(RuntimeError, match=r"in torch\.float64: it failed its self-check"):
        named.convolve(field.double(), bank.double())


@pytest.mark.parametrize("dtype", self_check.DTYPES)
def test_a_device_with_a_backend_for_each_type_solves(monkeypatch, dtype):
    kernel, (a, b) = se2cuda.GibbsKernel(2.0), blobs(3, 12, dtype)
    expected = se2cuda.sinkhorn(a, b, kernel).value
    both = ByType(
        {torch.float32: backends.load("cpu", a.device), torch.float64: ReferenceBackend()}
    )
    monkeypatch.setitem(backends._verdicts, ("auto", a.device), both)
    torch.testing.assert_close(se2cuda.sinkhorn(a, b, kernel).value, expected, rtol=1e-3, atol=0)


def test_a_driver_that_is_too_old_is_named_with_the_remedy(emulated):
    emulated.machine.emulator_set_driver(12040)
    with pytest.raises(ImportError, match=r"CUDA 13\.0.*CUDA 12\.4.*580 or later.*nvcc of CUDA 12"):
        CudaBackend(emulated.module)


@pytest.mark.parametrize("multiprocessors", [10, 24, 40, 68, 82, 108, 132, 170, 256])
def test_the_first_use_reaches_every_cuda_kernel(emulated, multiprocessors):
    sources = "".join(path.read_text() for path in (ROOT / "csrc/cuda").glob("*.cu*"))
    names = "|".join(re.findall(r"__global__ void __launch_bounds__\(.*?\)\s+(\w+)\(", sources))
    symbols = subprocess.check_output(["nm", "-C", emulator.BUILT], text=True)
    built = set(re.findall(rf" void se2cuda::cuda::((?:{names})<[^(]*>)\(", symbols))
    emulated.machine.emulator_configure(multiprocessors, 2**31 - 1)
    emulated.machine.emulator_only_count()
    for dtype, batch in itertools.product(self_check.DTYPES, backends.CHECKED_BATCHES):
        for operation in self_check.OPERATIONS.values():
            operation(emulated, self_check.field_of(dtype).repeat(batch, 1, 1, 1))
    used = {name for name in built if not name.startswith("rescale")}  # which only C programs call
    assert emulated.machine.emulator_kernels() == len(used) > 40


def test_the_tables_of_a_kernel_are_written_once(emulated):
    kernel, launches = se2cuda.GibbsKernel(2.5, backend="cuda"), []
    for _ in range(3):
        kernel.apply(torch.ones(4, 2, 3, 4))
        launches.append(emulated.machine.emulator_launches())
    assert launches == [2, 3, 4]


def test_objects_travel_between_ranks_by_the_device_of_the_shard(monkeypatch):
    shard, seen = (
        mock.Mock(torch.Tensor, is_cuda=True, device=torch.device("cuda", 3)),
        mock.MagicMock(),
    )
    monkeypatch.setattr(torch.cuda, "device", seen.device)
    monkeypatch.setattr(ranks, "dist", seen)
    ranks.Ranks("a group", [shard]).gather(1)
    order = [call[0] for call in seen.mock_calls]
    assert order.index("device().__enter__") < order.index("all_gather_object")
    seen.device.assert_called_once_with(shard.device)


def test_auto_takes_triton_second(pretend):
    given, _ = pretend
    given.update(cuda=Faulty(), triton=ReferenceBackend())
    with pytest.warns(RuntimeWarning, match="'cuda'"):
        assert backends.load("auto", GPU) is given["triton"]


def test_a_named_backend_refuses_another_device():
    with pytest.raises(ValueError, match="backend 'cpu' cannot take a tensor on meta"):
        backends.load("cpu", torch.device("meta"))


def test_each_backend_passes_the_self_check(target):
    device = target(torch.empty(0)).device
    assert self_check.worst_error(backends.load(target.name, device), device, (2,)) < 16


def test_import_loads_neither_cuda_nor_triton():
    lazy = "{'se2cuda._cuda', 'se2cuda.backends.triton'}"
    code = f"import sys, se2cuda; assert not {lazy} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_without_a_driver_the_real_module_raises():
    module = pytest.importorskip("se2cuda._cuda")
    if torch.cuda.is_available() or shutil.which("nvidia-smi"):
        pytest.skip("needs a machine without a GPU")
    with pytest.raises(RuntimeError, match="CUDA error"):
        module.run(
            [module.write_tables((4, 1, 1, 1, 1), (1, 1, 1, 1), 1.0, False, False)], 0, 0, int
        )


def test_a_launch_error_becomes_an_exception(emulated, monkeypatch):
    monkeypatch.setattr(emulated, "place", lambda _: (5, 0))
    with pytest.raises(RuntimeError, match="CUDA error: invalid device ordinal"):
        KERNEL.apply(torch.ones(1, 2, 3))


@pytest.mark.parametrize("side", [28, 64])
def test_a_batch_of_two_fills_a_large_gpu(emulated, side):
    emulated.machine.emulator_configure(132, 2**31 - 1)
    f = torch.rand(2, 16, side, side)
    torch.testing.assert_close(KERNEL.apply(f), se2cuda.GibbsKernel(2.0, METRIC).apply(f))
    assert emulated.machine.emulator_blocks() > 132


def test_pruning_on_a_deep_tree(emulated):
    shape = (2, 21, 261)
    x, y, theta = dense.poses(shape)
    f = (90 * (x / 17).sin() * (y / 9).cos() + 0.3 * x + 4 * theta.cos()).float()
    f[(x > 90) & (x < 200)] = -math.inf
    cells = torch.randperm(len(f))[:200]
    exact = (dense.log_kernel(KERNEL, shape, cells) + f[:, None]).logsumexp(0)
    assert_logs_agree(KERNEL.log_apply(f.view(shape)).flatten()[cells], exact, f)


class Computations(TorchDispatchMode):
    """The torch operations that would launch a kernel, or wait for the device."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        if not operation.is_view and "empty" not in str(operation):
            self.names.append(str(operation))
        return operation(*arguments, **(keywords or {}))


@pytest.mark.parametrize("solver", ["barycenter", "sinkhorn"])
def test_a_captured_step_is_a_few_launches_and_reads_nothing(emulated, monkeypatch, solver):
    given, tallies, geometry = measures(2, 3, 4, 5), [], (9.0, (1, 1.5, 1))  # easy for plain steps
    inputs = (given,) if solver == "barycenter" else given
    expected = getattr(se2cuda, solver)(*inputs, se2cuda.GibbsKernel(*geometry), tol=1e-9)
    kernel = se2cuda.GibbsKernel(*geometry, backend="cuda")
    getattr(se2cuda, solver)(*inputs, kernel, max_iter=1, tol=9)  # which writes the tables
    monkeypatch.setattr("se2cuda._inputs.capturing_on", lambda _: True)
    monkeypatch.setattr(torch.Tensor, "tolist", None)
    for iterations in (40, 44, 48):
        emulated.machine.emulator_configure(2, 1000)
        with Computations() as seen:
            result = getattr(se2cuda, solver)(*inputs, kernel, tol=0, max_iter=iterations)
        tallies.append((emulated.machine.emulator_launches(), len(seen.names)))
        assert not any(
            word in n
            for n in seen.names
            for word in ("scalar_dense", "equal", "nonzero", "lift_fresh")
        )
    launches, torch_kernels = np.diff(tallies, axis=0).T
    assert 0 < launches.min() <= launches.max() <= 4 * 24 and not torch_kernels.any()
    output = "measure" if solver == "barycenter" else "value"
    assert l1(getattr(result, output), getattr(expected, output)) < 1e-3


@pytest.mark.parametrize(
    ("wanted", "built"),
    [
        ("", "75-real;90-real;120-real;80-virtual;120-virtual"),
        ("7.5;9.0a 12.0+PTX", "75-real;90a-real;120-real;120-virtual"),
        ("Hopper", "90-real;90-virtual"),
        ("8.0", "cannot"),
        ("sm_90", "expected the like"),
    ],
)
def test_architectures(wanted, built, tmp_path):
    script = ROOT / "csrc/cuda/architectures.cmake"
    (tmp_path / "run.cmake").write_text(
        'set(nvcc_architectures "compute_75 compute_90 compute_120")\n'
        f'function(choose)\ninclude("{script}")\nmessage("${{cuda_architectures}}")\nendfunction()\nchoose()'
    )
    environment = {**os.environ, "TORCH_CUDA_ARCH_LIST": wanted}
    run = subprocess.run(
        ["cmake", "-P", tmp_path / "run.cmake"], env=environment, capture_output=True
    )
    assert built in run.stderr.decode()


def test_doctor(capsys, monkeypatch):
    create = backends.create
    missing = ImportError("no such package")
    monkeypatch.setattr(
        backends, "create", lambda n: create(n) if n != "triton" else _raise(missing)
    )
    assert cli.main(["doctor", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    runs = found["backends"]["cpu"]["runs"]
    assert found["healthy"] and [run["type"] for run in runs] == ["float32", "float64"]
    assert all(run["solve_error"] < 1e-4 and run["solve_ms"] > 0 for run in runs)
    monkeypatch.setattr(doctor, "_milliseconds", lambda _: 1.0)
    assert cli.main(["doctor"]) == 0
    report = capsys.readouterr().out
    for line in (
        f"torch {torch.__version__}",
        "cpu on cpu: right to",
        " ms",
        "\ncuda: ",
        "auto on cpu",
    ):
        assert line in report
    assert "triton: does not load: no such package" in report

    monkeypatch.setattr(backends, "create", lambda n: Faulty() if n == "cpu" else _raise(missing))
    assert cli.main(["doctor"]) == 1
    assert "cpu on cpu: FAILED" in capsys.readouterr().out


def _raise(error):
    raise error
