"""Checks of a sparse matrix's index arrays, which compiled products follow without looking."""

from collections.abc import Sequence

from .._types import Array


def check_compressed(starts: Array, indices: Array, count: int, shape: Sequence[int]) -> None:
    """Refuse the arrays of a CSR matrix with `count` values, unless they stay within bounds."""
    is_sound = (
        starts.shape[0] == shape[0] + 1
        and int(starts[0]) == 0
        and int(starts[-1]) <= min(count, indices.shape[0])
        and bool((starts[1:] >= starts[:-1]).all())
    )
    if not is_sound:
        raise ValueError(
            f"The index pointers of A must be {shape[0] + 1} numbers that rise from 0 to the "
            "number of stored entries. If they count from 1, subtract 1 from them and the indices."
        )
    check_range(indices[: int(starts[-1])], shape[1])


def check_range(indices: Array, limit: int) -> None:
    least, most = (int(indices.min()), int(indices.max())) if indices.shape[0] else (0, -1)
    if least < 0 or most >= limit:
        raise ValueError(
            f"The indices of A run from {least} to {most}, but must lie in 0 to {limit - 1}. "
            "If they count from 1, subtract 1; remove entries that are marked by a negative index."
        )
