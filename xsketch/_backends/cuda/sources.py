"""The kernels of the .cu files, and their source for given types."""

import functools
import math
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

#: In a block, on every real device.
THREADS = 256
#: The shared memory in which a block stages rows.
PANEL_BYTES = 24576
#: The loads that a thread has in flight, and the side of its patch of sums.
BATCH = 4
# A tile of a Gram matrix has at most so many patches on a side.
_PATCHES = 8
#: The file of each kernel.
FILES = {
    name: file
    for file, names in {
        "products": "recurrence csr_vector csr_block",
        "reductions": "inner squares",
        "updates": "eliminate combine",
        "sketch": "sketch sign_entries",
        "coefficients": "arnoldi_column add_dual sketched_column",
    }.items()
    for name in names.split()
}


class Variant(NamedTuple):
    """A kernel, and the types that it is compiled for."""

    name: str
    dtype: np.dtype[Any]
    #: Of a CSR matrix.
    has_real_entries: bool = False
    has_wide_indices: bool = False
    #: A combination of rows in single precision is added to outputs in double.
    has_wide_outputs: bool = False

    def source(self, threads: int = THREADS) -> str:
        """For blocks of so many threads."""
        macros = {
            "REAL": "float" if self.dtype.char in "fF" else "double",
            "OUTPUT": "double" if self.has_wide_outputs else "real",
            "IS_COMPLEX": int(self.dtype.kind == "c"),
            "THREADS": threads,
            "BATCH": BATCH,
            "TILE": tile_side(threads),
            "PANEL_BYTES": PANEL_BYTES,
            "ENTRY": "real" if self.has_real_entries else "scalar",
            "INDEX": "int64" if self.has_wide_indices else "int",
        }
        header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        return header + _text("common.cuh") + _text(f"{FILES[self.name]}.cu")


def tile_side(threads: int) -> int:
    """Each patch of a tile needs a thread."""
    return BATCH * min(math.isqrt(threads), _PATCHES)


def variants(dtype: np.dtype[Any]) -> list[Variant]:
    """All that a call in this dtype may use."""
    mixed = [Variant("combine", dtype, has_wide_outputs=True)] * (dtype.char in "fF")
    return mixed + [
        Variant(name, dtype, is_real, is_wide)
        for name in FILES
        for is_real in (False, True)[: 1 + (name.startswith("csr") and dtype.kind == "c")]
        for is_wide in (False, True)[: 1 + name.startswith("csr")]
    ]


@functools.cache
def _text(file: str) -> str:
    return files(__package__).joinpath(file).read_text()
