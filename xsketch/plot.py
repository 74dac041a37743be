"""Pictures of results. They need the extra ``plot``."""

from collections.abc import Iterable, Mapping
from typing import Any

from ._result import Result

__all__ = ["convergence"]

_DASHES = ("-", "--", ":")


def convergence(
    results: Result | Iterable[Result] | Mapping[str, Result], *, ax: Any = None
) -> Any:
    """Plot the error estimate against the products with A.

    Parameters
    ----------
    results : Result, or a sequence or mapping of them
        The keys of a mapping label the lines.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, xsketch
    >>> A = xsketch.gallery.convection_diffusion(30)
    >>> result = xsketch.funm_multiply("sqrt", A, np.ones(900))
    >>> xsketch.plot.convergence({"Auto": result}).get_yscale()
    'log'
    """
    if isinstance(results, Result):
        results = [results]
    lines = list(results.items()) if isinstance(results, Mapping) else [("", r) for r in results]
    if not all(isinstance(result, Result) for _, result in lines):
        raise TypeError("results must be a Result, or a sequence or mapping of them.")
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError(
                "xsketch.plot needs Matplotlib: install xsketch's extra `plot`, "
                "or `pip install matplotlib`."
            ) from None
        _, ax = plt.subplots(layout="constrained")
    for i, (label, result) in enumerate(lines):
        ax.semilogy(
            [cycle.matvecs for cycle in result.history],
            [cycle.error_estimate for cycle in result.history],
            linestyle=_DASHES[i // 10 % len(_DASHES)],
            marker="o" if result.cycles <= 30 else "",
            markersize=3,
            label=label,
        )
    ax.set(xlabel="products with A", ylabel="estimated relative error")
    ax.grid(alpha=0.3)
    if isinstance(results, Mapping) and lines:
        ax.legend(frameon=False)
    return ax
