"""The storage formulas of docs/methods.md, in vectors of length N."""

import tracemalloc

import numpy as np
import pytest

import xsketch
from xsketch import AdaptiveArnoldi, Arnoldi, Auto, SketchedArnoldi
from xsketch._backends import choice

A = xsketch.gallery.convection_diffusion(500)
B = np.ones(250_000)


def peak_vectors(f, **options):
    xsketch.funm_multiply(
        f, A, B, **options | {"max_matvecs": 12, "on_failure": "ignore"}
    )  # loads kernels
    tracemalloc.start()
    try:
        result = xsketch.funm_multiply(f, A, B, on_failure="ignore", **options)
        return tracemalloc.get_traced_memory()[1] / B.nbytes, result
    finally:
        tracemalloc.stop()


@pytest.fixture(params=["numba", "scipy"])
def sketch_vectors(request, monkeypatch):
    """The size of the sketch on each CPU path."""
    if request.param == "numba":
        pytest.importorskip("numba")
        return 2
    monkeypatch.setattr(choice, "NUMBA_MIN_LENGTH", np.inf)
    return 12.5


@pytest.mark.sweep
@pytest.mark.parametrize(
    "method",
    [
        Arnoldi(20, keep=4),
        SketchedArnoldi(20, keep=4),
        AdaptiveArnoldi(10**6, truncation=0, keep=4),
        Auto(max_vectors=9),
    ],
    ids=lambda method: type(method).__name__,
)
def test_storage_formula(method, sketch_vectors):
    peak, result = peak_vectors("invsqrt", method=method, max_matvecs=80)
    basis = {
        Arnoldi: 25,
        SketchedArnoldi: 25 + sketch_vectors,
        AdaptiveArnoldi: 2.25 * (result.max_dimension + 1) + sketch_vectors,
        Auto: 9,
    }[type(method)]
    assert result.max_dimension < 30
    assert result.max_dimension + 2 <= peak <= basis + 6


@pytest.mark.parametrize(("f", "t"), [("invsqrt", 1), ("exp", -0.25)])
def test_default_call_holds_at_most_40_vectors(f, t):
    peak, result = peak_vectors(f, t=t)
    assert result.converged
    assert peak <= 40
