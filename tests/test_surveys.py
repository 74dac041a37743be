"""A slice of each pinned survey: no result is wrong, newly failing or much slower.

`python -m benchmarks.pinned` runs them whole.
"""

import pytest

from tests.cases import extended, pins, surveys
from tests.cases.pins import Outcome, Pin
from tests.cases.surveys import SURVEYS

#: But for one that takes as long as fifty others.
ONCE_WRONG = [seed for seed in surveys.ONCE_WRONG if seed != 2145]
#: Seeds of like remainders share a kind of problem, so the strides are primes.
SLICES = {
    "applications": [*range(0, 264, 13), *ONCE_WRONG],
    "applications-explicit": [*range(0, 264, 29), *ONCE_WRONG],
    "applications-blocks": range(0, 40, 13),
    "applications-solves": [*range(0, 264, 13), *surveys.ONCE_WRONG_BY_SOLVES],
    "spectra": range(17),
    "spectra-explicit": range(0, 17, 2),
    "spectra-blocks": range(0, 17, 4),
    "spectra-solves": range(1, 17, 2),
    "masses": range(8),
    "masses-explicit": range(8),
    "masses-solves": range(8),
    "gradients": [4, 10, 16, 22, *surveys.HARD_GRADIENTS],
    "hard-diagonalisation": [*range(21), *surveys.HARD_ONCE_WRONG],
    "hard-evaluation": [*range(21), *surveys.HARD_ONCE_WRONG],
    "pointwise": [*range(30), *surveys.HARD_POINTWISE],
    "pointwise-dense": [*range(15), *surveys.HARD_POINTWISE_WITH_DENSE],
    "forms": range(4, 30),
    "forms-dense": range(4, 14),
    "hard-relaxed": range(0, 140, 11),
    "applications-dense": range(0, 108, 5),
    "applications-blocks-dense": range(0, 12, 3),
    "spectra-dense": range(0, 17, 3),
    "masses-dense": range(8),
    "gradients-dense": [4, 10, 16, 22],
}
# By seed, so that the surveys which share a case run it in turn and find its reference.
CASES = sorted((seed, name) for name, seeds in SLICES.items() for seed in seeds)


@pytest.mark.parametrize(("seed", "name"), CASES)
def test_a_case_is_right_and_no_worse_than_pinned(seed, name):
    survey = SURVEYS[name]
    if survey.needs_extended_precision and not extended.IS_AVAILABLE:
        pytest.skip("numpy.longdouble is no wider than double")
    cases = survey.make(seed, surveys.from_cache)
    trial = survey.solve(cases)
    assert pins.inaccuracy(name, trial) is None, trial
    assert pins.loss(name, seed, cases, trial) is None, trial


@pytest.mark.parametrize("name", SURVEYS)
def test_every_seed_has_a_pin(name):
    assert list(pins.read(name)) == SURVEYS[name].seeds


@pytest.mark.parametrize(
    ("usual", "others", "outcome", "is_allowed"),
    [
        (("converged", 100), [], ("converged", 149), True),
        (("converged", 100), [], ("converged", 150), False),
        (("converged", 100), [], ("budget", 10), False),
        (("converged", 100), [("converged", 140)], ("converged", 200), True),
        (("converged", 100), [("unreachable", 90)], ("budget", 100), True),
        (("unreachable", 100), [], ("converged", 1000), True),
        (("unreachable", 100), [], ("unreachable", 150), False),
    ],
)
def test_what_a_pin_allows(usual, others, outcome, is_allowed):
    pin = Pin.of(Outcome(*usual), [Outcome(*each) for each in others])
    assert pin.allows(Outcome(*outcome)) == is_allowed
