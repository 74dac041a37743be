"""The kernels of the .cu files, and their source for given types."""

import functools
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

#: In a block. This and the next two are as the sources have them.
THREADS = 256
PANEL_BYTES = 24576
TILE = 32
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

    @property
    def source(self) -> str:
        macros = {
            "REAL": "float" if self.dtype.char in "fF" else "double",
            "IS_COMPLEX": int(self.dtype.kind == "c"),
            "THREADS": THREADS,
            "ENTRY": "real" if self.has_real_entries else "scalar",
            "INDEX": "int64" if self.has_wide_indices else "int",
        }
        header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        return header + _text("common.cuh") + _text(f"{FILES[self.name]}.cu")


def variants(dtype: np.dtype[Any]) -> list[Variant]:
    """All that a call in this dtype may use."""
    return [
        Variant(name, dtype, is_real, is_wide)
        for name in FILES
        for is_real in (False, True)[: 1 + (name.startswith("csr") and dtype.kind == "c")]
        for is_wide in (False, True)[: 1 + name.startswith("csr")]
    ]


@functools.cache
def _text(file: str) -> str:
    return files(__package__).joinpath(file).read_text()
