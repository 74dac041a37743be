"""`RawKernel`: the CUDA source, compiled for the host behind `host.h`."""

import ctypes
import functools
import hashlib
import itertools
import os
import re
import subprocess
import tempfile
import types
from pathlib import Path

import numpy as np

from . import _ledger
from ._array import check_device, ndarray
from .cuda import Device

HEADER = Path(__file__).with_name("host.h")
#: Such as "address" or "thread". That sanitizer's library must have been preloaded.
SANITIZER = os.environ.get("XSKETCH_SANITIZER")


class CompileException(Exception):
    pass


@functools.cache
def _library(code):
    numbers = itertools.count()

    def per_block(match):
        kind, name, size = match.groups()
        return f"{kind}* {name} = ({kind}*)host::shared({next(numbers)}, sizeof({kind}[{size}]));"

    text = HEADER.read_text() + re.sub(r"__shared__ (\w+) (\w+)\[(.+)\];", per_block, code)
    text += "".join(f"EXPORT({name})\n" for name in re.findall(r"^KERNEL (\w+)\(", code, re.M))
    command = "g++ -x c++ -std=c++17 -shared -fPIC -pthread -".split()
    command += ["-O1", "-g", f"-fsanitize={SANITIZER}"] if SANITIZER else ["-O1"]
    folder = Path(tempfile.gettempdir()) / f"xsketch-host-kernels-{os.getuid()}"
    folder.mkdir(0o700, exist_ok=True)
    path = folder / f"{hashlib.sha256(f'{command}{text}'.encode()).hexdigest()[:24]}.so"
    if not path.exists():
        own = path.with_suffix(f".{os.getpid()}")
        environment = os.environ | {"LD_PRELOAD": ""}
        done = subprocess.run(
            [*command, "-o", own], input=text, text=True, capture_output=True, env=environment
        )
        if done.returncode:
            raise CompileException(done.stderr)
        own.replace(path)
    return ctypes.CDLL(path)


class RawKernel:
    """A GPU would take any bytes for any parameter; this refuses those of another type."""

    def __init__(self, code, name):
        self.code = code
        self.name = name
        self.kernel = types.SimpleNamespace(ptr=id(self))

    @functools.cached_property
    def _parameters(self):
        table = (ctypes.c_int * 300)()
        count = getattr(_library(self.code), f"describe_{self.name}")(table)
        triples = np.reshape(table[: 3 * count], (count, 3)).tolist()
        return [(np.dtype(f"{chr(kind)}{size}"), chr(access)) for kind, size, access in triples]

    def __call__(self, grid, block, args):
        (blocks,) = grid
        (threads,) = block
        if not (0 < blocks < 2**31 and 0 < threads <= Device.attributes["MaxThreadsPerBlock"]):
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE: invalid argument")
        check_device([argument for argument in args if isinstance(argument, ndarray)])
        slots = np.zeros((len(args), 2), np.uint64)
        touched = {}
        for i, (argument, (dtype, access)) in enumerate(zip(args, self._parameters, strict=True)):
            kind = np.generic if access == " " else ndarray
            if not (isinstance(argument, kind) and argument.dtype == dtype):
                raise TypeError(f"Argument {i} of {self.name} must be a {kind.__name__} {dtype}")
            if kind is np.generic:
                slots[i].view(dtype)[0] = argument
                continue
            values = argument._values
            slots[i, 0] = address = values.__array_interface__["data"][0]
            if not (self.name.startswith("csr") and i < len(args) - 7):  # a matrix makes no pass
                touched[address, values.size, access] = [values] * (1 + (access == "w"))
        pointers = slots.ctypes.data + 16 * np.arange(len(args), dtype=np.uint64)
        launch = getattr(_library(self.code), f"launch_{self.name}")
        launch(blocks, threads, ctypes.c_void_p(pointers.ctypes.data))
        # What it may write counts as read and written.
        _ledger.launch(self.name, list(itertools.chain(*touched.values())))
