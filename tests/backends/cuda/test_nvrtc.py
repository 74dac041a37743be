"""NVRTC compiles every kernel. That needs no driver, and runs nothing."""

import ctypes
import re

import numpy as np
import pytest

from tests import libraries
from tests.helpers import every_dtype
from xsketch._backends.cuda.sources import variants


@pytest.fixture(scope="module")
def nvrtc():
    try:
        from cuda.pathfinder import load_nvidia_dynamic_lib

        return ctypes.CDLL(load_nvidia_dynamic_lib("nvrtc").abs_path)
    except (ImportError, RuntimeError):
        return libraries.lacking("nvrtc", "cuda-pathfinder or nvidia-cuda-nvrtc is not installed")


def compilation_log(nvrtc, source, *options):
    program = ctypes.c_void_p()
    size = ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"all.cu", 0, None, None)
    words = (ctypes.c_char_p * len(options))(*map(str.encode, options))
    has_failed = nvrtc.nvrtcCompileProgram(program, len(options), words)
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    assert not has_failed, log.value.decode()
    return log.value.decode()


@pytest.mark.sweep
@every_dtype
@pytest.mark.parametrize(("architecture", "standard"), [("sm_75", 11), ("sm_90", 17)])
def test_no_kernel_spills_registers(nvrtc, dtype, architecture, standard):
    options = [f"-arch={architecture}", f"-std=c++{standard}", "-ftz=true", "--ptxas-options=-v"]
    kernels = variants(np.dtype(dtype))
    for source in {kernel.source() for kernel in kernels}:
        log = compilation_log(nvrtc, source, *options, "--no-cache")
        for name in (kernel.name for kernel in kernels if kernel.source() == source):
            use = re.search(rf"Function properties for {name}\n(.*)", log)[1]
            assert "spill" in use
            assert re.findall(r"\d+", use) == ["0"] * 3, name  # the stack, stores and loads
