"""A stand-in for CUDA's capture: it records a step's operations with their buffers and scalars, and replays them."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.count_launches import reads_back
from kvc.kernels.cuda.backend import TritonKernels

HOST_TRAFFIC = ("tolist", "numpy", "cpu", "item", "tensor", "as_tensor", "from_numpy", "pin_memory")


class NoHostTraffic(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in HOST_TRAFFIC:
            raise RuntimeError(f"{function.__name__} is not permitted while capturing")
        return function(*args, **kwargs or {})


class Recording(TorchDispatchMode):
    """As in a graph, no Python runs at a replay: each operation keeps its arguments and writes where it first did."""

    def __init__(self):
        super().__init__()
        self.operations, self.launches = [], 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if reads_back(name, args, kwargs):
            raise RuntimeError(f"{name} is not permitted while capturing")
        result = op(*args, **kwargs)
        if "empty" in name:  # nothing may count on what an earlier replay left there
            self.operations.append(lambda: result.fill_(torch.nan if result.is_floating_point() else -1))
        elif op._schema.is_mutable:
            self.operations.append(lambda: op(*args, **kwargs))
        elif not op.is_view:
            pairs = lambda: zip(tree_leaves(result), tree_leaves(op(*args, **kwargs)), strict=True)  # noqa: E731
            self.operations.append(lambda: [first.copy_(again) for first, again in pairs()])
        return result

    def replay(self):
        for operation in self.operations:
            operation()


def capture(work, monkeypatch, recordings):
    recording, run = Recording(), TritonKernels.run

    def record_launch(*arguments):
        recording.launches += 1
        recording.operations.append(lambda: run(*arguments))

    with monkeypatch.context() as patch, NoHostTraffic(), recording:
        patch.setattr(TritonKernels, "run", record_launch)
        work()
    recordings.append(recording)
    return recording.replay
