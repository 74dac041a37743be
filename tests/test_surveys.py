"""A slice of each survey, and the seeds that need a particular part of the estimate."""

import pytest

from tests.cases import applications, blocks, extended, gradients, pencils, spectra
from tests.cases.applications import make_case
from tests.cases.spectra import FUNCTIONS
from xsketch import Auto

pytestmark = pytest.mark.sweep


@pytest.mark.parametrize("seed", range(3 * len(FUNCTIONS)))
def test_slice_of_the_survey(seed):
    case = spectra.make_case(seed)
    auto, explicit = (
        spectra.try_xsketch(case, m) for m in (Auto(), spectra.METHODS[seed % len(spectra.METHODS)])
    )
    assert auto.converged or not explicit.converged
    for trial in (auto, explicit):
        assert not trial.converged or trial.excess <= 1, trial


#: Seeds of the survey that need, in turn: the resolvent's norm for a non-normal H (3); a norm of A
#: that comes to light late; the check of the sign after a halt (2); panels near underflow; squares
#: that overflow; a callable's margin; long rows; the sign's unexplained part; a triangular H.
ONCE_WRONG = [112, 838, 1241, 879, 149, 1468, 1513, 1837, 2145, 2336, 2374, 2754]

#: And: rates that rounding moves (2); sudden growth; a local b's small share; a pseudospectrum on
#: the cut (3); a callable that underflows.
ONCE_WRONG += [6256, 7112, 7569, 12899, 13972, 14435, 14855, 14355]
#: And: a basis's inverse; a breakdown in mixed units; an H far above the stored rows' images; saved
#: outputs that later cycles discredit (2); a residual that never falls.
ONCE_WRONG += [18203, 20506, 20374, 19157, 19355, 19985]
#: And a refusal that would rest on a false assumption; a first cycle cut to one step.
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


@pytest.mark.skipif(not extended.IS_AVAILABLE, reason="numpy.longdouble is no wider than double")
@pytest.mark.parametrize("seed", [*range(0, 264, 10), *ONCE_WRONG])
def test_slice_of_the_application_survey(seed):
    case = make_case(seed)
    # A callable f costs the cube of the products in every cycle.
    budgets = (800, 400) if case.name == "callable" else (applications.BUDGET,) * 2
    methods = (Auto(), applications.explicit_method(seed))
    for method, budget, limit in zip(methods, budgets, (1, 10), strict=True):
        trial = applications.try_xsketch(case, method, budget)
        assert trial.excess <= limit if trial.converged else trial.hope <= 10, trial


@pytest.mark.parametrize("seed", range(2 * len(FUNCTIONS)))
def test_slice_of_the_survey_with_blocks(seed):
    cases = [spectra.make_case(seed, column) for column in range(blocks.COLUMNS)]
    result, excess = blocks.try_spectrum(cases)
    assert excess <= 1 or not result.converged


@pytest.mark.skipif(not extended.IS_AVAILABLE, reason="numpy.longdouble is no wider than double")
@pytest.mark.parametrize("seed", range(0, 66, 5))
def test_slice_of_the_application_survey_with_blocks(seed):
    cases = [make_case(seed, column=column) for column in range(blocks.COLUMNS)]
    result, excess = blocks.try_application(cases)
    assert excess <= 1 or not result.converged


#: Seeds that need, in turn: eigenvalues between the points that a probe clears; a result that
#: underflows; the latest steps' change; the gain of a solve; a null space (3).
ONCE_WRONG_BY_SOLVES = [36060, 36098, 36145, 36346, 36113, 36118, 36389]


@pytest.mark.skipif(not extended.IS_AVAILABLE, reason="numpy.longdouble is no wider than double")
@pytest.mark.parametrize("seed", [*range(1, 132, 5), *ONCE_WRONG_BY_SOLVES])
def test_slice_of_the_application_survey_by_solves(seed):
    case = make_case(seed)
    trial = applications.try_xsketch(case, pencils.shift_invert(case), 500)
    assert trial.excess <= 1 if trial.converged else trial.hope <= 10, trial


@pytest.mark.skipif(not extended.IS_AVAILABLE, reason="numpy.longdouble is no wider than double")
@pytest.mark.parametrize("seed", range(16))
def test_slice_of_the_survey_with_mass_matrices(seed):
    case = pencils.make_case(seed)
    for method in (Auto(), pencils.shift_invert(case), applications.explicit_method(7 * seed)):
        trial = applications.try_xsketch(case, method, 500)
        assert trial.excess <= 1 if trial.converged else trial.hope <= 10, trial


#: Seeds that need, in turn: a slope near a steady state (3); a side that decays while the other
#: does not; a slope from halfway; an eigenvalue that only one side meets.
HARD_GRADIENTS = [12, 112, 146, 38, 50, 3396]


@pytest.mark.parametrize("seed", [*range(4, 28, 6), *HARD_GRADIENTS])
def test_slice_of_the_survey_with_gradients(seed):
    found, excess = gradients.try_gradient(gradients.make_case(seed))
    assert found.converged or seed == 3396
    assert excess is None or excess <= 1
