"""The small cases of both surveys, each with a g and the gradients by the dense block formula."""

import itertools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import xsketch
from tests.cases import applications, frechet, spectra

_LARGEST = 130
BUDGET = 50_000


@dataclass(frozen=True)
class Case:
    label: str
    f: Any
    dense_f: Any
    A: Any
    b: np.ndarray
    g: np.ndarray
    t: complex
    rtol: float


def _dense_form(f):
    if isinstance(f, xsketch.Power):
        return frechet.power(f.alpha)[1]
    if isinstance(f, xsketch.Phi):
        return lambda Z: frechet.phi(f.k, Z)
    return frechet.FUNCTIONS["log1p/z" if isinstance(f, xsketch.Stieltjes) else f][1]


def make_case(seed):
    """Even seeds are from applications, and odd ones from spectra."""
    rng = np.random.default_rng([2028, seed])
    survey = (applications, spectra)[seed % 2]
    for number in itertools.count(1000 * seed + int(rng.integers(100)), 7):
        case = survey.make_case(number, *[lambda *_: np.zeros(1)] * (survey is applications))
        f, A = (case.f, case.matrix) if survey is applications else (case.function.f, case.A)
        if len(case.b) <= _LARGEST and f is not la.expm:
            break
    f = frechet.FUNCTIONS["log1p/z"][0] if isinstance(f, xsketch.Stieltjes) else f
    b = case.b
    kind = str(rng.choice(["rough", "smooth", "local", "parallel"]))
    n = len(b)
    dense = A.toarray() if sp.issparse(A) else A
    g = {
        "rough": rng.standard_normal(n),
        "smooth": 1 + np.sin(np.linspace(0, 2, n)),
        "local": np.arange(n) == rng.integers(n),
        "parallel": b / abs(b).max(),
    }[kind].astype(b.dtype)
    rtol = max(case.rtol or 1e-6, 1e-3 if np.finfo(b.dtype).bits == 32 else 1e-8)
    label = f"seed {seed} ({str(case).partition(', rtol')[0]}), {kind} g, rtol {rtol:.0e}"
    return Case(label, f, _dense_form(f), A if rng.random() < 0.8 else dense, b, g, case.t, rtol)


def _references(case, order):
    """In A, b and t. Another order of the unknowns has other rounding errors."""
    A = case.A.toarray() if sp.issparse(case.A) else case.A
    wide = [x.astype(np.result_type(x, float)) for x in (A[order][:, order], case.b[order])]
    scale = abs(case.b).max().item()
    back = np.argsort(order)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            in_A, in_b, in_t = frechet.gradients(
                case.dense_f, wide[0], wide[1] / scale, case.g[order], case.t
            )
    except (la.LinAlgError, ValueError):
        return np.nan, np.nan, np.nan
    in_A = in_A[back][:, back] * (A != 0 if sp.issparse(case.A) else 1)
    return scale * in_A, in_b[back], scale * in_t


def _distance(case, found, reference):
    """The largest relative error. That in t is beside |b| max(|dy / dt|, |y / t|), as promised."""

    def norm(x):
        return la.norm(np.ravel(x), check_finite=False)

    y = reference[1]
    with np.errstate(all="ignore"):
        slope = norm(case.A.T.conj() @ y) if case.f in ("exp", "cos", "sin") else 0.0
        sizes = [norm(reference[0]), norm(y), norm(case.b) * max(slope, norm(y) / abs(case.t))]
        errors = np.divide([norm(x - r) for x, r in zip(found, reference, strict=True)], sizes)
    return float(np.nan_to_num(errors.max(), nan=np.inf))


def try_gradient(case):
    """Its error is NaN if there is no reference to tell."""
    found = xsketch.funm_gradient(
        case.f,
        case.A,
        case.b,
        case.g,
        t=case.t,
        rtol=case.rtol,
        max_matvecs=BUDGET,
        on_failure="ignore",
    )
    return applications.Trial.of(case.label, found, _excess(case, found))


def _excess(case, found):
    """Where parts cancel, the tolerance is not relative to the gradient."""
    if not found.converged or "cancel" in found.message:
        return np.nan
    is_squared = case.f in ("exp", "cos", "sin") or isinstance(case.f, xsketch.Phi)
    if is_squared and np.finfo(float).eps * abs(case.t) * abs(case.A).max() > case.rtol:
        return np.nan  # the reference's squarings lose as much, and alike in any order
    n = len(case.b)
    reference = _references(case, np.arange(n))
    reordered = _references(case, np.random.default_rng(0).permutation(n))
    if _distance(case, reordered, reference) > case.rtol / 10:
        return np.nan
    in_A = found.A.toarray() if sp.issparse(found.A) else found.A
    return _distance(case, (in_A, found.b, found.t), reference) / case.rtol
