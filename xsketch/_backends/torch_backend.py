"""PyTorch tensors: the Array API operations, with sparse layouts and precision settings added."""

import contextlib
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from .._types import Array
from .entries import Entries
from .generic import GPU_HOST_WEIGHT, Backend
from .indices import check_compressed
from .memory import host_capacity
from .pattern import Pattern, SparsePattern


class TorchBackend(Backend):
    def __init__(self, like: Array, dtype: np.dtype[Any], has_double: bool) -> None:
        super().__init__(like, dtype)
        self.has_double = has_double
        self.host_weight = 1.0 if like.device.type == "cpu" else GPU_HOST_WEIGHT

    def capacity(self) -> float:
        return device_capacity(self.device)

    def stored(self, A: Any) -> Any:
        _check_indices(A)
        return A

    def _checked_product(self, w: Any, x: Array) -> Array:
        # An operator with parameters would otherwise build a graph over the whole run.
        return super()._checked_product(detached(w) if isinstance(w, torch.Tensor) else w, x)

    def entries(self, A: Any, sign: float = 0.0) -> Entries:
        if A.layout == torch.strided:
            return super().entries(A, sign)
        return _SparseEntries(A.to_sparse_coo().to(getattr(torch, self.entry_dtype(A).name)), sign)

    def dense(self, A: Any) -> Array:
        return self.cast(A.to_dense())

    def inverse(self, matrices: Array) -> Array:
        inverses, pivots = torch.linalg.inv_ex(matrices)
        return torch.where(pivots[..., None, None] == 0, inverses, torch.nan)

    def pattern(self, A: Any) -> Pattern:
        if A.layout == torch.strided:
            return super().pattern(A)
        places = coalesced(A).indices()
        build = partial(in_layout_of, A, places)
        return SparsePattern(A.shape[0], places[0], places[1], torch.bincount, build)


def device_capacity(device: torch.device) -> float:
    """What is free on the device, and what PyTorch's allocator holds there without using it."""
    module: Any = getattr(torch, device.type, None)
    if hasattr(module, "mem_get_info"):
        free, _ = module.mem_get_info(device)
        return free + module.memory_reserved(device) - module.memory_allocated(device)
    if hasattr(module, "recommended_max_memory"):  # Apple's MPS
        return module.recommended_max_memory() - module.current_allocated_memory()
    return host_capacity()


def detached(tensor: torch.Tensor) -> torch.Tensor:
    """Its values, which the transforms of torch.func do not give away."""
    if torch._C._functorch.is_legacy_batchedtensor(tensor):
        raise NotImplementedError("xsketch takes no batch of gradients; pass vectorize=False.")
    values = tensor.detach()
    if torch._C._functorch.is_functorch_wrapped_tensor(values):
        raise NotImplementedError(
            "xsketch cannot run inside a torch.func transform, since its steps depend on the "
            "values. For gradients, use xsketch.autograd with torch.autograd.grad; in place of "
            "vmap, pass the vectors as the columns of b, or the times as a sequence."
        )
    return values


def _check_indices(A: Any) -> None:
    layout = getattr(A, "layout", None)
    if layout == torch.sparse_csr:
        check_compressed(A.crow_indices(), A.col_indices(), len(A.values()), A.shape)
    elif layout == torch.sparse_csc:
        check_compressed(A.ccol_indices(), A.row_indices(), len(A.values()), A.shape)


def coalesced(A: Any) -> Any:
    _check_indices(A)
    return A.detach().to_sparse_coo().coalesce()


def in_layout_of(A: Any, places: Array, values: Array) -> Any:
    """The sparse matrix with these coalesced entries."""
    own = torch.sparse_coo_tensor(
        places.clone(), values.resolve_conj(), A.shape, is_coalesced=True, check_invariants=False
    )
    if A.layout == torch.sparse_coo:
        return own
    return own.to_sparse(layout=A.layout, blocksize=A.values().shape[1:] or None)


class _SparseEntries(Entries):
    def __init__(self, matrix: Any, sign: float) -> None:
        A = matrix + sign * matrix.t().conj_physical() if sign else matrix
        super().__init__(A.coalesce(), sign)
        self._moduli = abs(self._matrix)

    def diagonal(self) -> Array:
        (rows, columns) = self._matrix.indices()
        values = self._matrix.values()
        is_diagonal = rows == columns
        diagonal = values.new_zeros(self._matrix.shape[0])
        diagonal[rows[is_diagonal]] = values[is_diagonal]
        return diagonal

    def longest_row(self) -> int:
        return int(torch.bincount(self._matrix.indices()[0], minlength=1).max())

    def sums(self, right: Array, left: Array) -> tuple[Array, Array]:
        return self._moduli @ right, self._moduli.t() @ left


class _HighestPrecision:
    """The precision of float32 products is one setting for the process, so threads share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            try:
                setting = torch.get_float32_matmul_precision()
            except RuntimeError:  # it was set for single backends, and the two ways must not mix
                backends: Any = torch.backends
                for each in (backends.cuda.matmul, backends.mkldnn.matmul):
                    self._undo.callback(setattr, each, "fp32_precision", each.fp32_precision)
                    each.fp32_precision = "ieee"
                return
            if setting != "highest":
                self._undo.callback(torch.set_float32_matmul_precision, setting)
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_highest_precision = _HighestPrecision()


@contextlib.contextmanager
def full_precision(like: Array) -> Iterator[None]:
    """Autocast, TF32 and bfloat16 would round matrix products far above the dtype's precision."""
    kind = like.device.type
    with contextlib.ExitStack() as stack:
        if torch.amp.autocast_mode.is_autocast_available(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(_highest_precision)
        yield
