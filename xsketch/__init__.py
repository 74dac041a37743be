"""f(A) b for large sparse non-Hermitian A, by sketch-and-restart Krylov methods."""

from . import compat, gallery, plot
from ._functions.catalog import Phi, Power, Stieltjes
from ._linear_operator import funm_operator
from ._methods.objects import AdaptiveArnoldi, Arnoldi, Auto, SketchedArnoldi
from ._parts import Decomposition, decompose, sparse_sign
from ._result import ConvergenceError, ConvergenceWarning, Cycle, Iterate, Result, Status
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
