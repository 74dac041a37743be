"""Seeded matrices from applications, at about a given order."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from tests.cases import physics

EVOLUTION = ("exp",)
STIFF_EVOLUTION = ("exp", "exp", "Phi(1)", "Phi(3)", "expm")
ROOTS = ("sqrt", "invsqrt", "log", "Power(0.3)", "Power(-1)", "Stieltjes", "sqrtm")


class Model(NamedTuple):
    A: Any
    #: The names of the functions that its users want.
    functions: tuple[str, ...]
    #: That of t, for the exponential.
    direction: complex = 1.0
    #: The most |tA| at which the result neither overflows nor decays away.
    longest: float = math.inf
    #: Its vectors are non-negative.
    is_positive: bool = False
    #: The unit vectors that its users start from, if not all.
    sources: Any = None


def generator(rates):
    """rates[j, i] is that of the jump from i to j."""
    rates = sp.csr_array(rates, dtype=float)
    return sp.csr_array(rates - sp.diags(np.ravel(rates.sum(axis=0))))


def line(n):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")


def _mesh(rng, n, factor_of=line):
    dimensions = int(rng.integers(1 + (n > 3000), 4)) if n > 26 else 1
    A = factor = factor_of(max(round(n ** (1 / dimensions)), 2))
    for _ in range(dimensions - 1):
        A = sp.kronsum(A, factor)
    return sp.csr_array(A), factor.shape[0]


def spin_chain(rng, n):
    H = physics.spin_chain(min(max(round(math.log2(n)), 1), 16))
    if rng.random() < 0.2:  # imaginary time
        return Model(H, EVOLUTION, -1.0, 100.0)
    return Model(H, ("exp", "exp", "exp", "cos", "sin"), -1j)


def lindbladian(rng, n):
    levels = max(round(math.sqrt(n)), 2)
    drive, detuning = rng.uniform(0.2, 2, 2)
    L = physics.damped_cavity(levels, drive, detuning, 10 ** rng.uniform(-2, 0))
    # A coherence alone would decay away.
    return Model(L, EVOLUTION, is_positive=True, sources=np.arange(levels) * (levels + 1))


def master_equation(rng, n):
    """A gene's transcripts and proteins; one species with births and deaths; or pure death."""
    kind = rng.integers(3) if n > 8 else rng.integers(1, 3)
    if kind:
        births = np.full(n - 1, rng.uniform(0.05, 0.5) * n * (kind == 1))
        rates = sp.diags([births, np.arange(1.0, n)], [-1, 1], shape=(n, n))
        return Model(generator(rates), EVOLUTION, is_positive=True)
    m = max(round(math.sqrt(n / 3)), 2)
    p = n // m
    transcripts = sp.diags([np.full(m - 1, m / 4), np.arange(1.0, m)], [-1, 1], shape=(m, m))
    translation = sp.kron(sp.diags(np.arange(m) * p / (4.0 * m)), sp.eye(p, k=-1))
    decay = sp.kron(sp.eye(m), sp.diags(0.3 * np.arange(1, p), 1, shape=(p, p)))
    rates = sp.kron(transcripts, sp.eye(p)) + translation + decay
    return Model(generator(rates), EVOLUTION, is_positive=True)


def phylogenetic_rates(rng, _):
    """A reversible model of nucleotides, amino acids or codons."""
    n = int(rng.choice([4, 20, 61]))
    exchange = np.triu(rng.gamma(1.0, size=(n, n)), 1)
    rates = (exchange + exchange.T) * rng.dirichlet(np.full(n, 3.0))[:, None]
    return Model(generator(rates).toarray(), EVOLUTION, longest=1e3, is_positive=True)


def hubs(rng, n):
    """Chung and Lu's random graph with a power law, joined by a path."""
    weights = np.arange(1, n + 1) ** -rng.uniform(0.5, 0.9)
    ends = rng.choice(n, (2, 3 * n), p=weights / weights.sum())
    W = sp.coo_array((np.ones(3 * n), tuple(ends)), (n, n)) + sp.eye(n, k=1)
    W = sp.triu(W + W.T, 1).tocsr().sign()
    return sp.csr_array(W + W.T)


def graph_with_hubs(rng, n):
    W = hubs(rng, n)
    degrees = np.ravel(W.sum(axis=0))
    return [
        Model(generator(W.multiply(1 / degrees)), EVOLUTION, longest=1e3, is_positive=True),
        Model(W, EVOLUTION, longest=3 * math.sqrt(degrees.max()), is_positive=True),
        Model(-generator(W), ("exp", "exp", "sqrt"), -1.0, is_positive=True),
        Model(W, EVOLUTION, -1j),
    ][rng.integers(4)]


def wave_equation(rng, n):
    """In first-order form, perhaps with some damping."""
    K, _ = _mesh(rng, max(n // 2, 1))
    damping = rng.choice([0, 1e-3]) * K
    A = sp.bmat([[None, sp.eye(K.shape[0])], [-K, -damping]], "csr")
    return Model(A, EVOLUTION, longest=1e4)


def covariance(rng, n):
    points = rng.random((min(n, 1500), 2))
    r = cdist(points, points) / 10 ** rng.uniform(-1.5, -0.5)
    K = [np.exp(-r), (1 + r) * np.exp(-r), np.exp(-(r**2))][rng.integers(3)]
    return Model(K + 10 ** rng.uniform(-3, -1) * np.eye(len(K)), ROOTS)


def decay_chains(rng, n):
    """Each ends in a stable nuclide."""
    rates = 10 ** rng.uniform(-rng.choice([1, 3, 6]), 0, n)
    rates[::-1][:: rng.integers(4, 15)] = 0
    chains = sp.diags(rates[:-1], -1, shape=(n, n))
    return Model(generator(chains), EVOLUTION, is_positive=True)


def convection_diffusion(rng, n):
    peclet = rng.choice([0, 0.1, 1])
    A, side = _mesh(rng, n, lambda m: line(m) + peclet * (sp.eye(m) - sp.eye(m, k=-1)))
    longest = min(side**2, 3 * side / peclet if peclet else math.inf)
    return Model(A, STIFF_EVOLUTION + ROOTS, -1.0, longest)


def one_way_hopping(rng, n):
    """Hatano and Nelson's chain, whose hopping is stronger to one side."""
    bias = rng.uniform(0.05, 0.5)
    hopping = np.full(n - 1, math.exp(bias)), np.full(n - 1, math.exp(-bias))
    H = sp.diags([hopping[0], rng.uniform(-0.5, 0.5, n), hopping[1]], [-1, 0, 1], format="csr")
    return Model(H, EVOLUTION, -1j, 20 / bias)


def gapped_lattice(rng, n):
    """A Dirac operator with a random mass, whose sign projects on the filled band."""
    K, _ = _mesh(rng, max(n // 2, 1))
    hopping = sp.triu(K, 1) - sp.tril(K, -1)
    mass = sp.diags(10 ** rng.uniform(-1, 0) * rng.uniform(0.5, 1.5, K.shape[0]))
    return Model(sp.bmat([[mass, hopping], [hopping.T, -mass]], "csr"), ("sign",))


MODELS = [
    spin_chain,
    lindbladian,
    master_equation,
    phylogenetic_rates,
    graph_with_hubs,
    wave_equation,
    covariance,
    decay_chains,
    convection_diffusion,
    one_way_hopping,
    gapped_lattice,
    # Twice, since it alone has every function.
    convection_diffusion,
    spin_chain,
]
