"""f(A) b for large sparse non-Hermitian A, by sketch-and-restart Krylov methods."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from . import compat, gallery, plot
    from ._decompose import Decomposition, decompose
    from ._functions.catalog import Phi, Power, Stieltjes
    from ._linear_operator import funm_operator
    from ._methods.objects import AdaptiveArnoldi, Arnoldi, Auto, SketchedArnoldi
    from ._result import ConvergenceError, ConvergenceWarning, Cycle, Iterate, Result, Status
    from ._sketch import sparse_sign
    from ._solve import funm_multiply

__all__ = [
    "AdaptiveArnoldi",
    "Arnoldi",
    "Auto",
    "ConvergenceError",
    "ConvergenceWarning",
    "Cycle",
    "Decomposition",
    "Iterate",
    "Phi",
    "Power",
    "Result",
    "SketchedArnoldi",
    "Status",
    "Stieltjes",
    "compat",
    "decompose",
    "funm_multiply",
    "funm_operator",
    "gallery",
    "plot",
    "sparse_sign",
]

# Each name loads on first use, so that a library that imports xsketch pays nothing until then.
_HOMES = {
    "_decompose": ("Decomposition", "decompose"),
    "_functions.catalog": ("Phi", "Power", "Stieltjes"),
    "_linear_operator": ("funm_operator",),
    "_methods.objects": ("AdaptiveArnoldi", "Arnoldi", "Auto", "SketchedArnoldi"),
    "_result": ("ConvergenceError", "ConvergenceWarning", "Cycle", "Iterate", "Result", "Status"),
    "_sketch": ("sparse_sign",),
    "_solve": ("funm_multiply",),
}

if not _typing.TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'xsketch' has no attribute {name!r}")
        home = next((module for module, names in _HOMES.items() if name in names), None)
        module = _importlib.import_module(f".{home or name}", __name__)
        globals()[name] = getattr(module, name) if home else module
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
