"""The CUDA source on host threads with barriers, also under sanitizers. No GPU runs here."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from gpu_tests.test_kernels import *  # noqa: F403
from gpu_tests.test_kernels import assert_kernels_agree
from tests import libraries


@pytest.fixture
def gpu(gpu, monkeypatch):
    monkeypatch.setitem(gpu.cupy.cuda.Device.attributes, "MaxThreadsPerBlock", 4)
    return gpu


def test_blocks_of_the_full_size(gpu, monkeypatch):
    monkeypatch.setitem(gpu.cupy.cuda.Device.attributes, "MaxThreadsPerBlock", 256)
    assert_kernels_agree("complex128", [(300, 3), (45, 35)])


def test_an_argument_of_another_type_is_refused(gpu):
    kernel = gpu.cupy.RawKernel('#define KERNEL extern "C" void\nKERNEL f(int) {}', "f")
    with pytest.raises(TypeError, match="int32"):
        kernel((1,), (1,), (1,))


SANITIZED = """
import sys
from gpu_tests import test_kernels as tests
from tests.libraries import CuPy
from xsketch._backends.cuda import sources

gpu, text = CuPy(on_gpu=False), sources._text
gpu.cupy.cuda.Device.attributes["MaxThreadsPerBlock"] = 4
for dtype in ("float32", "complex128"):
    tests.assert_kernels_agree(dtype, tests.SHAPES)
print("clean", file=sys.stderr, flush=True)

from xsketch._backends.cuda import guard
sources._text = lambda file: text(file).replace(*sys.argv[1:])
guard._raw_kernel.cache_clear()
tests.assert_kernels_agree("float32", [(1031, 4)])
"""


@pytest.mark.sweep(every=0)
@pytest.mark.parametrize(
    ("sanitizer", "fault", "finding"),
    [
        ("address", ("if (row < n) out[row]", "out[row]"), "heap-buffer-overflow"),
        ("thread", ("__syncthreads();  // the terms are complete", ""), "data race"),
    ],
    ids=["address", "thread"],
)
@pytest.mark.usefixtures("gpu")
def test_a_sanitizer_finds_nothing_until_a_kernel_is_broken(sanitizer, fault, finding):
    question = ["g++", f"-print-file-name=lib{sanitizer[0]}san.so"]
    library = subprocess.run(question, capture_output=True, text=True).stdout.strip()
    environment = os.environ | {
        "LD_PRELOAD": library,
        "XSKETCH_SANITIZER": sanitizer,
        "OPENBLAS_NUM_THREADS": "1",
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "PYTHONPATH": "",
    }

    def run(*arguments):
        # Sanitizers need fixed addresses, which some kernels' randomisation would take.
        python = ["setarch", "-R", sys.executable, "-c", *arguments]
        options = {"cwd": Path(__file__).parents[3], "capture_output": True, "text": True}
        return subprocess.run(python, env=environment, **options)

    if not (sys.platform == "linux" and os.path.isabs(library)) or run("").returncode:
        libraries.lacking("sanitizers", f"the {sanitizer} sanitizer does not run here")
    before, is_clean, after = run(SANITIZED, *fault).stderr.partition("clean\n")
    assert is_clean, before
    assert "Sanitizer" not in before
    assert finding in after
