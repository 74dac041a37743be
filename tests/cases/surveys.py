"""Every pinned survey behind one interface: a seed gives a case, and a run of it a `Trial`."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import xsketch
from tests.cases import (
    applications,
    blocks,
    extended,
    forms,
    gradients,
    hard_dense,
    hard_single,
    models,
    pencils,
    pointwise,
    spectra,
)
from tests.cases.applications import BUDGET, Case, Trial, explicit_method, try_xsketch
from tests.cases.problems import cached
from tests.helpers import relaxing, with_dense
from xsketch._algorithms.dense.algorithm import DenseEvaluation, Diagonalisation
from xsketch._algorithms.direct import DirectSolve

#: `Auto` has its default budget, on which its choices depend, and is stopped after this work.
PATIENCE = 6_000
#: A callable f costs the cube of the products in every cycle.
CALLABLE_BUDGET = 600


@dataclass(frozen=True)
class Survey:
    #: The pinned ones. The first few hundred are followed by those that were once wrong.
    seeds: list[int]
    #: From a seed and the source of its reference; a list of cases that differ only in b.
    make: Callable[[int, Callable], list[Any]]
    run: Callable[[list[Any]], Trial]
    needs_extended_precision: bool = True
    #: A converged result may be this many times above the tolerance.
    allowance: float = 1.0
    #: The dense algorithms that `Auto` may take. On small matrices they would hide all others.
    dense: tuple[type, ...] = ()

    def solve(self, cases):
        with with_dense(*self.dense):
            return self.run(cases)


def computed(_name, compute):
    return compute()


def from_cache(name, compute):
    return cached(f"applications-{_version()}/{name}", compute)


@functools.cache
def _version():
    modules = (applications, models, extended, hard_dense)
    return hashlib.sha1(b"".join(Path(m.__file__).read_bytes() for m in modules)).hexdigest()[:8]


def application_cases(seed, source, columns=1):
    def case(column):
        name = f"{seed}-{column}" if column else seed
        return applications.make_case(seed, lambda _, compute: source(name, compute), column)

    return [case(column) for column in range(columns)]


def spectrum_cases(seed, _source, columns=1):
    def case(column):
        own = spectra.make_case(seed, column)
        reference = own.reference.astype(np.clongdouble)  # whose norm cannot overflow
        name = own.function.name
        f = own.function.f
        return Case(seed, own.kind, name, f, own.A, True, own.b, own.t, own.rtol, 0.0, reference)

    return [case(column) for column in range(columns)]


def hard_cases(seed, source):
    return [hard_dense.make_case(seed, source)]


def single_cases(seed, _source):
    return [hard_single.make_case(seed)]


def mass_cases(seed, _source):
    return [pencils.make_case(seed)]


def pointwise_cases(seed, _source):
    return [pointwise.make_case(seed)]


def form_cases(seed, _source):
    return [forms.make_case(seed)]


def gradient_cases(seed, _source):
    return [gradients.make_case(seed)]


def by_auto(cases):
    (case,) = cases
    if case.name == "callable":
        return try_xsketch(case, xsketch.Auto(), CALLABLE_BUDGET)
    return try_xsketch(case, xsketch.Auto(), None, PATIENCE)


def by_relaxed_runs(cases):
    with relaxing():
        return by_auto(cases)


def by_explicit_method(cases):
    (case,) = cases
    budget = CALLABLE_BUDGET if case.name == "callable" else BUDGET
    return try_xsketch(case, explicit_method(case.seed), budget)


def by_solves(cases):
    (case,) = cases
    return try_xsketch(case, pencils.shift_invert(case), 500)


def with_lists(cases):
    (case,) = cases
    return pointwise.try_case(case)


def as_forms(cases):
    (case,) = cases
    return forms.try_case(case)


def differentiated(cases):
    (case,) = cases
    return gradients.try_gradient(case)


def rescaled(case, factor):
    """With A and b times a factor that has a full mantissa, and t over it.

    That changes every rounding, also of a dense form and of a run from a unit vector.
    """
    case = replace(case, b=(case.b * factor).astype(case.b.dtype), t=case.t / factor)
    if isinstance(case, gradients.Case):
        return replace(case, A=case.A * factor)
    atol = case.atol * factor
    return replace(case, matrix=case.matrix * factor, atol=atol, reference=case.reference * factor)


#: Seeds from applications that need, in turn: the resolvent's norm for a non-normal H (3); a norm
#: of A that comes to light late; the check of the sign after a failure (2); panels near underflow;
#: squares that overflow; a callable's margin; long rows; the sign's unexplained part; a
#: triangular H.
ONCE_WRONG = [112, 838, 1241, 879, 149, 1468, 1513, 1837, 2145, 2336, 2374, 2754]
#: And: rates that rounding moves (2); sudden growth; a local b's small share; a pseudospectrum on
#: the cut (3); a callable that underflows.
ONCE_WRONG += [6256, 7112, 7569, 12899, 13972, 14435, 14855, 14355]
#: And: a basis's inverse; a breakdown in mixed units; an H far above the stored rows' images; saved
#: outputs that later cycles discredit (2); a residual that never falls.
ONCE_WRONG += [18203, 20506, 20374, 19157, 19355, 19985]
#: And a failure that would rest on a false assumption; a first cycle cut to one step.
ONCE_WRONG += [24664, 26447]
#: And a least Ritz value that is still falling; atol far above a result without a digit.
ONCE_WRONG += [32075, 34378]
#: And a callable's result that is all rounding error, in a mode that a late cycle finds.
ONCE_WRONG += [37257]
#: And in mixed units: a residual in the small ones; cycles that stall (2).
ONCE_WRONG += [42287, 41099, 41561]
#: And: a large rank-1 update's rounding; a decay within one cell of time; a first-order estimate.
ONCE_WRONG += [50435, 49233, 48224]
#: And a sign whose gap is too narrow for a reference by the square of A; saved outputs that no
#: check has seen.
ONCE_WRONG += [53986, 52349]
#: And a callable whose values are subnormal where its kind is tested.
ONCE_WRONG += [90741]
#: Seeds that need, in turn: eigenvalues between the points that a probe clears; a result that
#: underflows; the latest steps' change; the gain of a solve; a null space (3).
ONCE_WRONG_BY_SOLVES = [36060, 36098, 36145, 36346, 36113, 36118, 36389]
#: Seeds that need, in turn: a slope near a steady state (3); a side that decays while the other
#: does not; a slope from halfway; an eigenvalue that only one side meets.
HARD_GRADIENTS = [12, 112, 146, 38, 50, 3396]

#: Errors that repetitions share: what a Schur form drops; inverses in mixed units (2); and a change
#: of A that cancels.
HARD_ONCE_WRONG = [1027, 2920, 3018, 3262]
#: And by solves: refinement at the floor of its residual; b all but lacks the least mode (2).
HARD_ONCE_WRONG += [8921, 11622, 13604]
#: And an eigenvalue that passes for zero, just beyond the radius.
HARD_ONCE_WRONG += [19484]

#: A Ritz value that passes over a jump (2); a long time on a Hermitian operator (2); a residual
#: that rows beyond a local b's reach magnify.
HARD_POINTWISE = [293, 973, 154, 809, 50406]
#: A resolvent of norm 1e38, whose Krylov outputs look done when a direct solve overtakes them.
HARD_POINTWISE_WITH_DENSE = [1500201]


def _seeds(count, more=()):
    return sorted({*range(count), *more})


_application_blocks = functools.partial(application_cases, columns=blocks.COLUMNS)
_spectrum_blocks = functools.partial(spectrum_cases, columns=blocks.COLUMNS)

_DENSE = (Diagonalisation, DenseEvaluation, DirectSolve)

SURVEYS = {
    "applications": Survey(_seeds(1320, ONCE_WRONG), application_cases, by_auto),
    "applications-explicit": Survey(
        _seeds(462, ONCE_WRONG), application_cases, by_explicit_method, allowance=10.0
    ),
    "applications-blocks": Survey(_seeds(204), _application_blocks, blocks.try_block),
    "applications-solves": Survey(_seeds(264, ONCE_WRONG_BY_SOLVES), application_cases, by_solves),
    "spectra": Survey(_seeds(510), spectrum_cases, by_auto, False),
    "spectra-explicit": Survey(_seeds(306), spectrum_cases, by_explicit_method, False),
    "spectra-blocks": Survey(_seeds(102), _spectrum_blocks, blocks.try_block, False),
    "spectra-solves": Survey(_seeds(204), spectrum_cases, by_solves, False),
    "masses": Survey(_seeds(120), mass_cases, by_auto),
    "masses-explicit": Survey(_seeds(80), mass_cases, by_explicit_method),
    "masses-solves": Survey(_seeds(120), mass_cases, by_solves),
    "gradients": Survey(_seeds(150, HARD_GRADIENTS), gradient_cases, differentiated, False),
    "hard-diagonalisation": Survey(
        _seeds(280, HARD_ONCE_WRONG),
        hard_cases,
        by_auto,
        False,
        dense=(Diagonalisation, DirectSolve),
    ),
    "hard-evaluation": Survey(
        _seeds(280, HARD_ONCE_WRONG), hard_cases, by_auto, False, dense=(DenseEvaluation,)
    ),
    "pointwise": Survey(_seeds(300, HARD_POINTWISE), pointwise_cases, with_lists),
    "forms": Survey(_seeds(200), form_cases, as_forms),
    "hard-relaxed": Survey(_seeds(140), single_cases, by_relaxed_runs),
    "applications-relaxed": Survey(_seeds(132), application_cases, by_relaxed_runs),
    "spectra-relaxed": Survey(_seeds(68), spectrum_cases, by_relaxed_runs, False),
}
# Some later seeds have matrices whose diagonalisation, though the cheapest way, takes a minute.
_SEEDS_WITH_DENSE = {
    "applications": _seeds(108),
    "applications-blocks": _seeds(12),
    "spectra": _seeds(102),
    "masses": _seeds(80),
    "pointwise": _seeds(90, HARD_POINTWISE_WITH_DENSE),
    "forms": _seeds(60),
    "gradients": _seeds(24),
}
SURVEYS |= {
    f"{name}-dense": replace(SURVEYS[name], seeds=seeds, dense=_DENSE)
    for name, seeds in _SEEDS_WITH_DENSE.items()
}
