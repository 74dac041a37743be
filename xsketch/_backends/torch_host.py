"""CPU tensors as NumPy's and SciPy's, for which there are compiled kernels and factorisations."""

from typing import Any

import numpy as np
import scipy.sparse
import torch

from .torch_backend import coalesced, in_layout_of

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def is_on_host(A: Any, b: torch.Tensor, options: dict[str, Any]) -> bool:
    """Whether all arrays can cross, and no code of the user's would be given one."""
    has_code = options.get("M") is not None or getattr(options.get("method"), "solver", None)
    return not has_code and all(
        isinstance(x, torch.Tensor) and x.is_cpu and x.dtype in _DTYPES and x.ndim in axes
        for x, axes in ((A, (2,)), (b, (1, 2)))
    )


def to_host(x: torch.Tensor) -> Any:
    if x.layout == torch.strided:
        return x.numpy(force=True)
    own = coalesced(x)
    return scipy.sparse.coo_array((to_host(own.values()), tuple(to_host(own.indices()))), x.shape)


def from_host(x: Any, like: torch.Tensor) -> torch.Tensor:
    """x may be a tensor already."""
    if not scipy.sparse.issparse(x):
        return torch.as_tensor(x)
    places = torch.from_numpy(np.array([x.row, x.col], np.int64))
    return in_layout_of(like, places, torch.from_numpy(x.data))
