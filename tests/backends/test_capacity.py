"""Each backend knows how much memory its device has. The devices here are mocks."""

import types

import numpy as np
import pytest

import xsketch
from tests import libraries
from xsketch._backends import choice, memory


def test_a_result_beyond_the_memory_is_refused_before_any_product(xp, monkeypatch):
    monkeypatch.setattr(memory, "_physical_memory", lambda: 2**30)
    with pytest.raises(MemoryError, match="fewer columns or values of t"):
        xsketch.funm_multiply("exp", pytest.fail, xp.array(np.ones((1000, 1000))), t=range(10**5))


def test_pytorch_asks_its_device(monkeypatch):
    torch = pytest.importorskip("torch")
    from xsketch._backends.torch_backend import device_capacity

    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (100, 1000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 50)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 30)
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 500)
    monkeypatch.setattr(torch.mps, "current_allocated_memory", lambda: 200)
    assert device_capacity(torch.device("cuda")) == 120
    assert device_capacity(torch.device("mps")) == 300
    assert device_capacity(torch.device("cpu")) == memory.host_capacity()


def test_cupy_asks_the_pool_in_use(monkeypatch):
    library = libraries.CuPy(on_gpu=False)
    cuda = library.cupy.cuda
    backend = choice.plain_backend(library.array([1.0]), np.dtype(float))
    free, total = cuda.runtime.memGetInfo()
    other = cuda.memory.MemoryPool()
    other.free_bytes = lambda: 7
    monkeypatch.setattr(cuda, "get_allocator", lambda: other.malloc)
    assert backend.capacity() == free + 7
    monkeypatch.setattr(cuda, "get_allocator", types.SimpleNamespace)  # as RMM's has no pool
    assert backend.capacity() == total
