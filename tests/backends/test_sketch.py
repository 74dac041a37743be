import numpy as np
import pytest
import scipy.linalg as la

import xsketch
from xsketch._backends.cpu.scipy_backend import ScipyBackend
from xsketch._backends.signs import SignPattern


@pytest.mark.parametrize(("s", "nonzeros"), [(3, 8), (8, 8), (50, 8), (50, 2)])
def test_columns_hold_distinct_rows_with_equal_magnitudes(s, nonzeros):
    S = xsketch.sparse_sign(s, 2000, nonzeros=nonzeros).toarray()
    zeta = min(s, nonzeros)
    assert np.all(np.count_nonzero(S, axis=0) == zeta)
    assert np.allclose(np.abs(S[S != 0]), zeta**-0.5)


def test_rows_and_signs_are_uniform():
    S = xsketch.sparse_sign(40, 50_000).toarray()
    assert np.abs(np.count_nonzero(S, axis=1) - 10_000).max() < 4.5 * np.sqrt(10_000 * 0.8)
    assert np.abs(np.sign(S).sum(axis=1)).max() < 4.5 * np.sqrt(10_000)
    assert la.norm(S @ S.T * 40 / 50_000 - np.eye(40), 2) < 3 * np.sqrt(40 / 50_000)


@pytest.mark.parametrize("subspace", ["random", "coordinates", "smooth"])
@pytest.mark.parametrize("seed", range(3))
def test_sketch_embeds_a_subspace_about_as_well_as_a_gaussian(subspace, seed):
    n = 20_000
    d = 50
    s = 400
    V = {
        "random": lambda: np.random.default_rng(0).standard_normal((n, d)),
        "coordinates": lambda: np.eye(n, d),
        "smooth": lambda: np.cos(np.outer(np.linspace(0, np.pi, n), np.arange(d))),
    }[subspace]()
    singular_values = la.svdvals(xsketch.sparse_sign(s, n, rng=seed) @ la.orth(V))
    assert np.abs(singular_values - 1).max() < 1.25 * np.sqrt(d / s)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_one_seed_gives_the_same_sketch_on_every_backend(xp, dtype):
    x = np.random.default_rng(0).standard_normal((500, 3)).astype(dtype)
    S = xsketch.sparse_sign(24, 500, like=xp.array(x), rng=7)
    expected = xsketch.sparse_sign(24, 500, rng=7).toarray() @ x
    assert tuple(S.shape) == (24, 500)
    assert xp.host(S @ xp.array(x)).dtype == dtype
    assert np.allclose(xp.host(S @ xp.array(x)), expected, atol=1e-4)
    assert np.allclose(xp.host(S @ xp.array(x[:, 0])), expected[:, 0], atol=1e-4)


def test_seeds_differ():
    assert (xsketch.sparse_sign(20, 100, rng=0) != xsketch.sparse_sign(20, 100, rng=1)).nnz > 800


def test_any_split_of_the_columns_gives_the_same_sketch():
    backend = ScipyBackend(np.zeros(0), np.dtype(float))
    whole = backend.sketch_matrix(SignPattern(30, 20_000, 5, 8)).toarray()
    part = backend.sketch_matrix(SignPattern(30, 9_000, 5, 8, first=11_000)).toarray()
    assert np.array_equal(whole[:, 11_000:], part)


@pytest.mark.parametrize("arguments", [{"s": 0}, {"n": -1}, {"nonzeros": 0}, {"s": 2.5}])
def test_bad_sizes_are_named(arguments):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(arguments))} must"):
        xsketch.sparse_sign(**{"s": 4, "n": 10, **arguments})
