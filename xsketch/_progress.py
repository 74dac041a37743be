"""A progress bar that shows the error estimate moving toward the tolerance."""

import math
from typing import Any


def load_bar() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError(
            "progress=True needs tqdm: install xsketch's extra `progress`, or `pip install tqdm`."
        ) from None
    return tqdm


class ProgressBar:
    """Fills by the digits gained, column after column."""

    def __init__(self, rtol: float, columns: int) -> None:
        self._digits = -math.log10(min(max(rtol, 1e-16), 0.1))
        self._bar = load_bar()(
            total=max(columns, 1),
            desc=f"xsketch to {rtol:.0e}",
            bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
        )

    def show(self, column: int, error: float, matvecs: int) -> None:
        gained = -math.log10(min(max(error, 1e-300), 1.0))
        self._bar.set_postfix_str(f"error {error:.1e}, {matvecs} products", refresh=False)
        self._bar.update(max(column + min(gained / self._digits, 1.0) - self._bar.n, 0))

    def close(self) -> None:
        self._bar.close()
