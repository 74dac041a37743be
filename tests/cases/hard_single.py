"""Long runs that are hard for single precision, with references in extended precision.

Each matrix mixes its least eigenvalues with its largest, so that rounding its entries does all the
harm that the condition number allows. A and b also lie far outside the range of single precision.
"""

import numpy as np
import scipy.fft
import scipy.sparse as sp

import xsketch
from tests.cases.applications import Case

FUNCTIONS = {
    "invsqrt": ("invsqrt", lambda z: z**-0.5),
    "log": ("log", np.log),
    "sign": ("sign", lambda z: np.sign(z.real)),
    "Power(-1)": (xsketch.Power(-1), lambda z: 1 / z),
    "Power(-1.5)": (xsketch.Power(-1.5), lambda z: z**-1.5),
    "Power(-0.125)": (xsketch.Power(-0.125), lambda z: z**-0.125),
    "exp": ("exp", np.exp),
}


def in_pairs(rng, small, large, b):
    """Shuffled blocks of order 2, each with one of these eigenvalues and one of those."""
    count = len(small)
    first = rng.uniform(0.2, 1.3, count)
    second = first + np.pi / 2 + rng.choice([0, 0.5, 1.3]) * rng.uniform(-1, 1, count)
    vectors = np.array([np.cos([first, second]), np.sin([first, second])]).transpose(2, 0, 1)
    blocks = vectors * np.stack([small, large], axis=1)[:, None, :] @ np.linalg.inv(vectors)
    order = rng.permutation(2 * count)
    A = sp.csr_array(sp.block_diag(list(blocks)))[order][:, order]
    pairs = np.einsum("nij,nj->ni", vectors, b.reshape(2, count).T)

    def reference(f):
        """f(B) = f(x) + f[x, y] (B - x), for the eigenvalues x and y of each stored block."""
        B = blocks.astype(np.clongdouble)
        mean = (B[:, 0, 0] + B[:, 1, 1]) / 2
        determinant = B[:, 0, 0] * B[:, 1, 1] - B[:, 0, 1] * B[:, 1, 0]
        y = mean * (1 + np.sqrt(1 - determinant / mean**2))
        x = determinant / y
        images = np.einsum("nij,nj->ni", B, pairs) - x[:, None] * pairs
        slopes = (f(y) - f(x)) / (y - x)
        return (f(x)[:, None] * pairs + slopes[:, None] * images).ravel()[order]

    return A, pairs.ravel()[order], reference


def _bulk(rng, count, is_indefinite):
    small = np.geomspace(10 ** -rng.uniform(1, 2 if is_indefinite else 4), 0.3, count)
    small = small * np.exp(1j * rng.uniform(-0.3, 0.3, count)) if rng.random() < 0.3 else small
    signs = rng.choice([-1, 1], count) if is_indefinite else 1
    return signs * small, rng.uniform(0.5, 1, count)


def spread(rng, count, is_indefinite):
    return in_pairs(rng, *_bulk(rng, count, is_indefinite), rng.standard_normal(2 * count))


def outliers(rng, count, is_indefinite):
    """A few eigenvalues give a condition from 1e4 to 1e10. b's share of them is small."""
    small, large = _bulk(rng, count, is_indefinite)
    few = int(rng.integers(1, 4))
    small[:few] = 10 ** -rng.uniform(4, 10, few)
    b = rng.standard_normal(2 * count)
    b[:few] = rng.choice([1, 1e-2])
    return in_pairs(rng, small, large, b)


def penalties(rng, count, is_indefinite):
    """Huge rows that b never meets, and entries that would underflow."""
    A, b, reference = spread(rng, count, is_indefinite)
    extra = 10.0 ** np.array([rng.choice([2, 9, 39, 60]), -50])
    A = sp.csr_array(sp.block_diag([A, sp.diags(extra)]))
    return A, np.append(b, [0, 0]), lambda f: np.append(reference(f), [0, 0])


def mixed_units(rng, count, is_indefinite):
    A, b, reference = spread(rng, count, is_indefinite)
    units = 2.0 ** rng.integers(0, rng.choice([3, 6, 140]), len(b))
    A = sp.csr_array(sp.diags(units) @ A @ sp.diags(1 / units))
    return A, units * b, lambda f: units * reference(f)


def mesh(rng, count, _is_indefinite):
    """All its rows round alike, which shifts the whole spectrum."""
    n = int(1.5 * count**0.5)
    coupling = rng.uniform(0.11, 0.12)
    least = 8 * coupling * np.sin(np.pi / (2 * n + 2)) ** 2
    centre = 4 * coupling - least * (1 - 10 ** -rng.uniform(0, 4))
    line = sp.diags([-coupling, -coupling], [-1, 1], shape=(n, n))
    A = sp.csr_array(sp.kronsum(line, line) + centre * sp.eye(n * n))
    b = [np.ones((n, n)), rng.standard_normal((n, n))][rng.integers(2)]
    waves = np.cos(np.arccos(np.longdouble(-1)) * np.arange(1, n + 1) / (n + 1))
    values = centre - 2 * coupling * np.add.outer(waves, waves)

    def reference(f):
        modes = scipy.fft.dstn(b.astype(np.longdouble), 1)
        return scipy.fft.idstn(f(values) * modes, 1).ravel()

    return A, b.ravel(), reference


KINDS = [spread, outliers, penalties, mixed_units, mesh]


def make_case(seed):
    rng = np.random.default_rng([2031, seed])
    kind = KINDS[seed % len(KINDS)]
    name = list(FUNCTIONS)[seed // len(KINDS) % len(FUNCTIONS)]
    f, scalar = FUNCTIONS[name]
    A, b, reference = kind(rng, int(rng.integers(550, 900)), name == "sign")
    t = -(10 ** rng.uniform(2, 3.5)) if name == "exp" else 1.0
    of_a, of_b = 2.0 ** rng.choice([-200, -130, -30, *[0] * 6, 15, 130, 200], 2)
    rtol = 10.0 ** -rng.choice([2, 4, 6, 8, 8, 10, 12, 13])
    if kind is outliers:  # a share below the tolerance is invisible in any precision
        rtol = min(rtol, 1e-6)
    x = of_b * reference(lambda z: scalar(t * z))
    label = kind.__name__.replace("_", " ")
    return Case(seed, label, name, f, of_a * A, True, of_b * b, t / of_a, rtol, 0.0, x)
