"""A device that is not the CPU, but whose memory is, and that counts what a GPU would wait for.

As on a GPU, its tensors do not mix with the host's. It cannot be unregistered, so each test that
uses it runs in another process, unless `--pretend-gpu` gives it the whole run.
"""

import collections
import contextlib
import functools
import importlib
import multiprocessing
import time
import types
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import pytest
import torch
from emulator import EmulatedCuda
from torch.utils import _pytree as pytree

from se2cuda import _inputs, _traffic, backends
from se2cuda.backends.cpu import CpuBackend
from se2cuda.engine.spares import SHARED

READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "is_nonzero"}
INDEXING = {"index", "index_put_", "_index_put_impl_"}
# The dispatcher hands Python a number where these want a tensor.
TAKE_BARE_NUMBERS = {torch.ops.aten.remainder.Tensor_out, torch.ops.aten.bitwise_and.Tensor_out}
counts = collections.Counter()
capturing = False
nodes = None  # of the graph that is being captured, each a function that repeats a launch


class Counted(CpuBackend):
    """The CPU's kernels, as the quickest to give the numbers."""

    emulated = None  # is given each call too, to count the launches of CUDA

    def run(self, calls, device):
        counts["native calls"] += 1
        _launch(functools.partial(super().run, [own for own, _ in calls], device))
        if self.emulated:
            self.emulated.run([twin for _, twin in calls], device)

    def __init__(self):
        super().__init__()
        self.module, own = mock.Mock(run=self.module.run), self.module

        def both(name, *arguments):
            twin = self.emulated and list(arguments)
            if twin and name == "smooth":
                twin[-4:-2] = None, twin[-1]  # no pair lists, which are the CPU's; and kept tables
            return getattr(own, name)(*arguments), twin and getattr(self.emulated.module, name)(
                *twin
            )

        for name in set(dir(own)) - {"run"}:
            if not name.startswith("_"):
                setattr(self.module, name, functools.partial(both, name))


def _launch(work):
    if nodes is not None:
        nodes.append(work)
    return work()


def _note(event):
    counts[event] += 1
    if capturing and event != "torch kernels":
        raise RuntimeError(f"a capture allows no {event}")


def _on_host(tensor):
    storage = tensor.untyped_storage()
    host = torch.empty(0, dtype=tensor.dtype, device="cpu")
    if hasattr(storage, "host"):
        host.set_(storage.host, tensor.storage_offset(), tensor.shape, tensor.stride())
    return host


def _on_device(host, tensor=None):
    memory = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), device(), memory.nbytes()
    )
    storage.host = memory
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype) if tensor is None else tensor
    as_cpu = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
    layout = host.storage_offset(), host.shape, host.stride()
    torch.ops.aten.set_.source_Storage_storage_offset.redispatch(as_cpu, tensor, storage, *layout)
    return tensor


def _count(operation, arguments, tensors):
    name = operation._schema.name.removeprefix("aten::")
    hosts = [tensor for tensor in tensors if tensor.is_cpu]
    if name == "_copy_from" and hosts:
        blocks = len(arguments) < 3 or not arguments[2]
        _note("reads" if arguments[1].is_cpu else "blocking uploads" if blocks else "uploads")
    elif name in READS or (name in INDEXING and any(t.dtype == torch.bool for t in tensors[1:])):
        _note("reads")
    elif name in INDEXING and any(tensor.dim() for tensor in hosts):
        _note("blocking uploads")
    elif any(tensor.dim() for tensor in hosts):
        raise RuntimeError(f"{operation} mixes tensors of the host and of the device")
    elif not (operation.is_view or "empty" in name or name in ("resize_", "_reshape_alias")):
        _note("torch kernels")


def _repeat(operation, arguments, keywords, results):
    """Run it again into the same memory, as a graph does."""
    if not operation.is_view and "empty" not in operation.name():
        again = operation(*arguments, **keywords)
        for result, new in zip(*map(pytree.tree_leaves, (results, again)), strict=True):
            if isinstance(result, torch.Tensor):
                result.copy_(new)


def _run(operation, *arguments, **keywords):
    tensors = [x for x in pytree.tree_leaves((arguments, keywords)) if isinstance(x, torch.Tensor)]
    _count(operation, arguments, tensors)
    twins = {
        id(tensor): (tensor if tensor.is_cpu else _on_host(tensor), tensor) for tensor in tensors
    }
    arguments, keywords = pytree.tree_map_only(
        torch.Tensor, lambda t: twins[id(t)][0], (arguments, keywords)
    )
    if operation in TAKE_BARE_NUMBERS:
        arguments = tuple(map(torch.as_tensor, arguments))
    if "device" in keywords:
        keywords["device"] = torch.device("cpu")
    if operation is torch.ops.aten._copy_from.default:
        operation, arguments = torch.ops.aten.copy_.default, arguments[1::-1]
    found = operation(*arguments, **keywords)
    if nodes is not None and torch.Tag.inplace_view not in operation.tags:
        nodes.append(functools.partial(_repeat, operation, arguments, keywords, found))

    def back(host):
        given = next((tensor for twin, tensor in twins.values() if twin is host), None)
        return host if given is host else _on_device(host, given)

    return pytree.tree_map_only(torch.Tensor, back, found)


class Event:
    def __init__(self, enable_timing):
        assert enable_timing

    def record(self):
        self.seconds = time.perf_counter()

    def elapsed_time(self, end):
        return 1e3 * (end.seconds - self.seconds)


class Graph(list):
    def replay(self):
        for node in self:
            node()


@contextlib.contextmanager
def _into_graph(graph):
    with capture(), mock.patch(f"{__name__}.nodes", graph):
        yield


# As much of torch.cuda as the benchmarks and autocast use.
LIKE_CUDA = {
    "Event": Event,
    "CUDAGraph": Graph,
    "graph": _into_graph,
    "get_amp_supported_dtype": lambda: [torch.float16],
    "synchronize": lambda device: None,
    "_sleep": lambda cycles: None,
    "get_device_properties": lambda device: types.SimpleNamespace(L2_cache_size=1 << 19),
    "reset_peak_memory_stats": lambda device: None,
    "memory_allocated": lambda device: 0,
    "max_memory_allocated": lambda device: 0,
}


def _convolution_backward(cotangent, given, weights, *others):
    backward = torch.ops.aten.convolution_backward.default
    return _run(backward, cotangent, given, weights, [len(weights)], *others)


@functools.cache
def device():
    torch.utils.backend_registration._setup_privateuseone_for_python_backend("pretend")
    vars(torch.pretend).update(LIKE_CUDA)
    device.library, device.aten = (torch.library.Library(name, "IMPL") for name in ("_", "aten"))
    device.library.fallback(_run, "PrivateUse1")
    convolution = functools.partial(_run, torch.ops.aten.convolution.default)
    device.aten.impl("convolution_overrideable", convolution, "PrivateUse1")
    device.aten.impl("convolution_backward_overrideable", _convolution_backward, "PrivateUse1")
    pretend = torch.device("pretend", 0)
    backends._verdicts["auto", pretend] = backends._verdicts["cuda", pretend] = Counted()
    return pretend


@pytest.hookimpl(tryfirst=True)
def pytest_configure():
    """As a plugin, it makes the device known to `pytest bench --device pretend:0`."""
    device()


@contextlib.contextmanager
def capture():
    """Any read or upload raises."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch(f"{__name__}.capturing", True))
        for module in (_inputs, _traffic):
            stack.enter_context(mock.patch.object(module, "capturing_on", lambda d: d == device()))
        yield


@contextlib.contextmanager
def counting_launches():
    emulated = EmulatedCuda()
    emulated.machine.emulator_configure(132, 2**31 - 1)
    emulated.machine.emulator_only_count()
    # Launches that were recorded earlier have no emulated twins.
    with mock.patch.object(Counted, "emulated", emulated), mock.patch.object(SHARED, "_idle", {}):
        yield
    counts["launches"] = emulated.machine.emulator_launches()


@functools.cache
def _worker():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _call(module, name, arguments):
    torch.manual_seed(0)
    device()
    counts.clear()
    try:
        getattr(importlib.import_module(module), name).__wrapped__(**arguments)
    except pytest.fail.Exception as failure:  # which cannot be pickled
        raise AssertionError(str(failure)) from None


def isolated(test):
    """Its arguments must be parameters that can be pickled."""

    @functools.wraps(test)
    def wrapper(**arguments):
        if not hasattr(torch._C, "_acc"):
            pytest.skip("this torch cannot have a device written in Python")
        _worker().submit(_call, test.__module__, test.__name__, arguments).result()

    return wrapper
