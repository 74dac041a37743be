"""What only a real GPU can show."""

import numpy as np
import pytest

import xsketch
from tests.helpers import error

N = 300


def problem(gpu, n=N):
    A = xsketch.gallery.convection_diffusion(n)
    b = np.ones(n * n)
    return gpu.matrix(A), gpu.array(b), xsketch.funm_multiply("invsqrt", A, b).x


def test_work_is_queued_on_the_current_stream(gpu):
    cupy = gpu.cupy
    streams = set()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        A, b, expected = problem(gpu)

        def product(v):
            streams.add(cupy.cuda.get_current_stream().ptr)
            return A @ v

        x = gpu.host(xsketch.funm_multiply("invsqrt", product, b).x)
    assert streams == {stream.ptr}
    assert error(x, expected) < 2e-8


def test_work_happens_on_the_device_of_b(gpu):
    cupy = gpu.cupy
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is only one GPU")
    with cupy.cuda.Device(1):
        A, b, expected = problem(gpu, 20)
    with cupy.cuda.Device(0):
        x = xsketch.funm_multiply("invsqrt", A, b, method=xsketch.SketchedArnoldi(30)).x
        assert cupy.cuda.runtime.getDevice() == 0
        with pytest.raises(ValueError, match="device"):
            xsketch.funm_multiply("invsqrt", A, cupy.ones(400))
    assert x.device.id == 1
    assert error(gpu.host(x), expected) < 2e-8


@pytest.mark.parametrize(
    ("method", "vectors"),
    [(xsketch.Auto(), 60), (xsketch.AdaptiveArnoldi(5000, truncation=0), 200)],
)
def test_memory_pool_holds_what_is_used_and_gets_it_back(gpu, method, vectors):
    A, b, _ = problem(gpu)
    pool = gpu.cupy.get_default_memory_pool()
    pool.free_all_blocks()
    used = pool.used_bytes()
    held = pool.total_bytes()
    result = xsketch.funm_multiply("invsqrt", A, b, method=method)
    assert pool.total_bytes() - held < vectors * b.nbytes
    assert pool.used_bytes() - used < 2 * result.x.nbytes
