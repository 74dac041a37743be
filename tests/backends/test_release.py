"""With the garbage collector off, a finished call holds only its result."""

import gc
import weakref

import numpy as np
import pytest
import scipy.linalg as la

import xsketch
from tests.helpers import diagonal
from xsketch._backends.cpu.scipy_backend import ScipyBackend
from xsketch._backends.generic import Backend

D = np.linspace(1, 60, 300)
CALLS = {
    "restarts": ("sqrt", {}),
    "series": ("exp", {"t": [-1, -0.5]}),
    "short step": ("exp", {"t": 1e-3}),
    "callable": (la.sqrtm, {"rtol": 1e-4}),
    "sketched": ("log", {"method": xsketch.SketchedArnoldi(20, keep=3)}),
    "refused": ("invsqrt", {"max_matvecs": 30, "on_failure": "ignore"}),
}


@pytest.mark.sweep(every=5)
@pytest.mark.parametrize("columns", [(), (2,)], ids=["vector", "block"])
@pytest.mark.parametrize(("f", "options"), CALLS.values(), ids=CALLS.keys())
def test_no_backend_outlives_its_call(xp, f, options, columns, monkeypatch):
    """Every object that holds a long vector holds the backend too."""
    A = xp.matrix(diagonal(D))
    b = xp.array(np.ones((300, *columns)))
    made = []
    xsketch.funm_multiply(f, A, b, **options)  # compilers leave cycles of their own
    for kind in (Backend, ScipyBackend):

        def record(self, *arguments, begin=kind.__init__):
            made.append(weakref.ref(self))
            begin(self, *arguments)

        monkeypatch.setattr(kind, "__init__", record)
    gc.disable()
    try:
        result = xsketch.funm_multiply(f, A, b, **options)
        assert [backend() for backend in made] == [None] * len(made) != []
    finally:
        gc.enable()
    x = xp.host(result.x)
    assert x.base is None or getattr(x.base, "nbytes", x.nbytes) < 1.1 * x.nbytes
