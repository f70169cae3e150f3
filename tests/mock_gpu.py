"""CPU tensors that say they are on cuda:0, so that the package takes its CUDA branches on real values.

Like CUDA, it refuses mixed devices, a generator of the other device and `.numpy()`, it draws other numbers
than the CPU does, and it runs out of memory. It shows nothing of CUDA's own kernels, and does not see into a
backward pass.
"""

import threading
import weakref
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode

from torchtwr.measure import curve_runner as trial

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)
# These make the host wait for the device.
READS = {"item", "tolist", "nonzero", "equal", "__bool__", "__float__", "__int__", "__index__"}
# These take tensors of both devices, or none at all.
UNCHECKED = {"__set__", "_parse_to", "_has_compatible_shallow_copy_type", "copy_", "device", "backward"}
RealGenerator = torch.Generator


def tensors_in(values):
    for each in values:
        if isinstance(each, torch.Tensor):
            yield each
        elif isinstance(each, list | tuple):
            yield from tensors_in(each)


def is_on_gpu(tensor):
    return hasattr(tensor.untyped_storage(), "is_on_gpu")


def is_cuda(device):
    return torch.device(device).type == "cuda"


class MockGPU:
    """multiprocessors: as on real ones, they decide the random numbers."""

    def __init__(self, multiprocessors=108, memory=1 << 30):
        self.multiprocessors, self.memory = multiprocessors, memory
        self.used = self.peak = self.calls = self.waits = 0

    def hold(self, tensor):
        storage = tensor.untyped_storage()
        if not is_on_gpu(tensor):
            if self.used + storage.nbytes() > self.memory:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            storage.is_on_gpu = True
            self._count(storage.nbytes())
            weakref.finalize(storage, self._count, -storage.nbytes())
        return tensor

    def _count(self, size):
        self.used += size
        self.peak = max(self.peak, self.used)

    def generator_class(self):
        salt = self.multiprocessors

        class Generator(RealGenerator):
            device = CPU

            def __new__(cls, device="cpu"):
                return super().__new__(cls)

            def __init__(self, device="cpu"):
                self.device = CUDA if is_cuda(device) else CPU

            def manual_seed(self, seed):
                return super().manual_seed(seed ^ salt if self.device == CUDA else seed)

        return Generator

    @contextmanager
    def installed(self):
        answers = {
            "device_count": lambda: 1,
            "is_available": lambda: False,  # on a CUDA build, Lightning and torch would start the driver
            "mem_get_info": lambda _: (self.memory - self.used, self.memory),
            "memory_reserved": lambda _: self.used,
            "memory_allocated": lambda _: self.used,
            "get_device_properties": lambda _: SimpleNamespace(
                name="Mock", multi_processor_count=self.multiprocessors
            ),
            "set_device": lambda _: None,
            "synchronize": lambda _=None: None,
        }
        run = threading.Thread.run

        def run_in_mode(thread):
            with _Mode(self):
                run(thread)

        with pytest.MonkeyPatch.context() as patch:
            for name, answer in answers.items():
                patch.setattr(torch.cuda, name, answer)
            patch.setattr(torch, "Generator", self.generator_class())
            patch.setattr(threading.Thread, "run", run_in_mode)
            patch.setattr(torch.version, "cuda", None)  # keeps "auto" from Triton
            patch.setattr(trial, "MAX_BLOCK_FRAMES", 2)  # 64 on CUDA
            with _Mode(self):
                yield self


class _Mode(TorchFunctionMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, _, arguments=(), keywords=None):
        name, keywords = function.__name__, dict(keywords or {})
        if name in UNCHECKED:
            return function(*arguments, **keywords)
        if name in ("to", "cpu"):
            return self.moved(*arguments, **keywords) if name == "to" else self.moved(arguments[0], CPU)
        tensors = list(tensors_in([arguments, list(keywords.values())]))
        on_gpu = any(map(is_on_gpu, tensors))
        if name == "__get__" and on_gpu:
            name = function.__self__.__name__
            if name in ("device", "is_cuda", "is_cpu"):
                return {"device": CUDA, "is_cuda": True, "is_cpu": False}[name]
        if on_gpu and name in ("numpy", "__array__") and not keywords.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy.")
        if on_gpu and any(each.ndim and not is_on_gpu(each) for each in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}.")
        if keywords.get("device") is not None:
            on_gpu = is_cuda(keywords["device"])
            keywords["device"] = CPU if on_gpu else keywords["device"]
        if (generator := keywords.get("generator")) and is_cuda(generator.device) != on_gpu:
            raise RuntimeError(f"The generator of {name} is on {generator.device}.")
        result = function(*arguments, **keywords)
        if on_gpu:
            held = [self.gpu.hold(each) for each in tensors_in([result])]
            self.gpu.calls += bool(held)
            self.gpu.waits += name in READS or name in ("numpy", "tensor", "new_tensor")
        return result

    def moved(self, tensor, *arguments, copy=False, **keywords):
        if arguments and isinstance(like := arguments[0], torch.Tensor):
            arguments = CUDA if is_on_gpu(like) else CPU, like.dtype
        device, dtype = torch._C._nn._parse_to(*arguments, **keywords)[:2]
        to_gpu = is_on_gpu(tensor) if device is None else is_cuda(device)
        crosses = to_gpu != is_on_gpu(tensor)
        self.gpu.waits += crosses
        result = tensor.to(dtype or tensor.dtype, copy=copy or crosses)
        return self.gpu.hold(result) if to_gpu else result
