"""Cycles far from the tolerance only advance, and still give an honest figure."""

from unittest import mock

import numpy as np
import pytest

import xsketch
from tests.cases.problems import mesh_invsqrt
from tests.helpers import diagonal, error
from xsketch._krylov import estimate

D = np.geomspace(1e-3, 1, 3000)
FUNCTIONS = [
    ("invsqrt", lambda z: z**-0.5),
    ("log", np.log),
    ("sqrt", np.sqrt),
    (xsketch.Power(-2.5), lambda z: z**-2.5),
]


def ages(*arguments, **options):
    """The result, and for each cycle the number since the latest that was certified."""
    kind = estimate.ErrorEstimate
    with mock.patch.object(kind, "accept", autospec=True, side_effect=kind.accept) as accept:
        result = xsketch.funm_multiply(*arguments, **options)
    return result, [call.args[1].age for call in accept.call_args_list]


@pytest.mark.parametrize(("f", "scalar"), FUNCTIONS)
def test_most_cycles_only_advance_and_the_last_is_certified(f, scalar):
    seen = []
    result, own = ages(f, diagonal(D), np.ones(3000), rtol=1e-9, callback=seen.append)
    assert np.count_nonzero(own) > len(own) / 3
    assert own[-1] == 0
    assert error(result.x, scalar(D)) < 1e-9
    for iterate, age in zip(seen, own, strict=True):
        assert not age or error(scalar(D), iterate.x) < iterate.error_estimate


def test_the_figures_follow_the_error_of_a_non_normal_problem():
    A = xsketch.gallery.convection_diffusion(100)
    exact = mesh_invsqrt(100)
    seen = []
    _, own = ages("invsqrt", A, np.ones(10_000) / 100, callback=seen.append)
    assert np.count_nonzero(own) > len(own) / 2
    assert all(error(exact, each.x) < each.error_estimate for each in seen)


def test_the_last_cycle_of_a_budget_is_certified():
    _, own = ages("invsqrt", diagonal(D), np.ones(3000), max_matvecs=170, on_failure="ignore")
    assert any(own)
    assert own[-1] == 0


@pytest.mark.parametrize(("f", "scalar"), FUNCTIONS)
def test_it_ends_where_a_run_that_certifies_every_cycle_does(f, scalar, monkeypatch):
    arguments = (f, diagonal(D), np.ones(3000))
    lazy = xsketch.funm_multiply(*arguments, method=xsketch.Arnoldi(20, keep=4))
    monkeypatch.setattr(estimate, "_MOST_AGE", 0)
    eager = xsketch.funm_multiply(*arguments, method=xsketch.Arnoldi(20, keep=4))
    assert lazy.matvecs <= eager.matvecs + 20
    assert error(lazy.x, scalar(D)) < 1e-8
