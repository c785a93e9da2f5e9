"""A GPU under test, or what stands in for one."""

import contextlib
from dataclasses import dataclass, replace
from unittest import mock

import torch
from devices import as_graph

from se2cuda import backends


@dataclass
class Gpu:
    """The backend of this name on a device. On the CPU, that is the emulator."""

    name: str
    device: torch.device

    @property
    def is_real(self):
        return self.device.type == "cuda"

    @property
    def is_emulated(self):
        return self.device.type == "cpu"

    def on(self, device):
        return replace(self, device=device)

    def size(self, full, small):
        """Return the small one for the emulator, which is slow."""
        return small if self.is_emulated else full

    @contextlib.contextmanager
    def _chosen(self):
        backend = backends.load(self.name, self.device)
        with mock.patch.dict(backends._verdicts, {("auto", self.device): backend}):
            yield

    def run(self, job, *tensors):
        """Return job(*tensors) from this device, where backend="auto" is then this backend."""
        with self._chosen():
            return job(*(tensor.to(self.device) for tensor in tensors))

    def captured(self, work):
        """Return a function that replays the work. The emulator takes a capture's steps anew."""
        if not self.is_emulated:
            return self.run(lambda: as_graph(work, self.device))

        def replay():
            with mock.patch("se2cuda._inputs.capturing_on", lambda _: True):
                return self.run(work)

        return replay
