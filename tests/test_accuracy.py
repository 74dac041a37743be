"""`converged` is a promise: a slice of the survey, and inputs that Hypothesis draws."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import survey
from benchmarks.survey_cases import FUNCTIONS, make_case
from tests.helpers import METHODS, diagonal, error
from xsketch import Auto, funm_multiply
from xsketch._projection import Projection

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)


@pytest.mark.parametrize("seed", range(3 * len(FUNCTIONS)))
def test_slice_of_the_survey(seed):
    case = make_case(seed)
    auto, explicit = (
        survey.try_xsketch(case, m) for m in (Auto(), survey.METHODS[seed % len(survey.METHODS)])
    )
    assert auto.converged or not explicit.converged
    for trial in (auto, explicit):
        assert not trial.converged or trial.excess <= 1, trial


@pytest.mark.parametrize(("seed", "rtol"), [(215, 1e-7), (783, 1e-9), (409, 1e-11)])
def test_an_oblique_null_space_is_no_jordan_block(seed, rtol):
    case = replace(make_case(seed), rtol=rtol)
    trial = survey.try_xsketch(case, Auto())
    assert trial.status != "undefined"
    assert trial.excess <= 1 if trial.converged else rtol < 1e-10


@seeded
@given(
    function=st.sampled_from(FUNCTIONS),
    method=st.sampled_from(list(METHODS.values())),
    n=st.integers(1, 250),
    distinct=st.integers(1, 250),
    spread=st.floats(0, 4),
    angle=st.floats(0, 0.7),
    digits=st.integers(3, 12),
    seed=st.integers(0, 2**32),
)
def test_a_converged_result_meets_its_tolerance(
    function, method, n, distinct, spread, angle, digits, seed
):
    rng = np.random.default_rng(seed)
    values = (
        5
        * 10 ** -rng.uniform(0, spread, distinct)
        * np.exp(1j * angle * rng.uniform(-1, 1, distinct))
    )
    d, b = rng.choice(values if angle else values.real, n), rng.standard_normal(n)
    if function.domain in ("split", "any"):
        d *= rng.choice([-1, 1], n)
    rtol = 10.0**-digits
    result = funm_multiply(
        function.f, diagonal(d), b, method=method, rtol=rtol, max_matvecs=600, on_failure="ignore"
    )
    assert result.matvecs <= 600
    assert np.isfinite(result.x).all()
    assert not result.converged or error(result.x, function.scalar(d + 0j) * b) <= rtol


@seeded
@given(
    entries=st.lists(st.integers(-2, 2), min_size=20, max_size=20),
    method=st.sampled_from(list(METHODS.values())),
    function=st.sampled_from([f for f in FUNCTIONS if f.domain == "any"]),
)
def test_entire_functions_of_small_integer_matrices(entries, method, function):
    A, b = np.reshape(entries[:16], (4, 4)), np.array(entries[16:])
    expected = function.dense(A.astype(float)) @ b
    x = funm_multiply(function.f, A, b, method=method, atol=1e-10).x
    assert np.linalg.norm(x - expected) <= max(1e-8 * np.linalg.norm(expected), 1e-10)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("size", [1e-25, 1.0, 1e25])
def test_rows_of_a_newton_basis_may_grow_or_shrink_fast(dtype, factor, size, monkeypatch):
    capacity = Projection.capacity.fget
    monkeypatch.setattr(Projection, "capacity", property(lambda self: factor * capacity(self)))
    d = np.linspace(1, 30, 2000)
    x = funm_multiply("log", diagonal(d).astype(dtype), np.full(2000, size, dtype)).x
    assert error(x.astype(float), size * np.log(d)) < (1e-4 if dtype == "float32" else 1e-8)
