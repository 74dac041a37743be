"""Seeded matrices as applications make them. Each is the A of a flow u' = A u."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Model:
    A: sp.csr_array
    #: "symmetric" or "generator" (columns sum to zero), if A is dissipative; or else "stable",
    #: "hamiltonian" (t is imaginary) or "adjacency" (the flow grows).
    nature: str
    #: The states from which a user would start.
    sources: tuple[int, ...] = (0,)
    #: The size of each unknown.
    units: np.ndarray | float = 1.0
    #: The rate against which t counts as short or long, if that is not the norm of A.
    rate: float | None = None


def _short(values):
    """Rounded to 8 bits, so that sums are exact and a Laplacian is exactly singular."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(256 * mantissa) / 256, exponent)


def _size(rng, largest=300):
    return int(np.exp(rng.uniform(np.log(8), np.log(largest))))


def _generator(rates):
    """rates[j, i] is that of the jump from i to j."""
    rates = sp.csr_array(rates, dtype=float)
    rates.data = _short(rates.data)
    return sp.csr_array(rates - sp.diags(np.ravel(rates.sum(axis=0))))


def absorbing_chain(rng):
    n = _size(rng)
    rates = np.zeros((n, n))
    if rng.random() < 0.5:  # a tree, whose leaves absorb
        child = np.arange(1, n)
        spread = rng.choice([0, 1])
        rates[child, (child - 1) // rng.integers(1, 4)] = 10 ** (spread * rng.uniform(-1, 1, n - 1))
    else:  # a walk between two traps
        inner = np.arange(1, n - 1)
        rates[inner + 1, inner] = 1
        rates[inner - 1, inner] = rng.uniform(0.2, 1.5)
        return Model(_generator(rates), "generator", (n // 2, 1))
    return Model(_generator(rates), "generator")


def birth_death_chain(rng):
    n = _size(rng)
    k = np.arange(1, n)
    births, deaths = [
        (np.full(n - 1, rng.uniform(0.3, 1.5)), np.ones(n - 1)),  # a queue
        (np.full(n - 1, rng.uniform(0.05, 0.7) * n), k),  # a gene's product
        (rng.uniform(0.8, 3) * (k - 1) * (1 - (k - 1) / n), k),  # an epidemic that dies out
    ][rng.integers(3)]
    rates = sp.diags([births, 1.0 * deaths], [-1, 1])
    return Model(_generator(rates), "generator", (1, n // 2, n - 1))


def nearly_decoupled_chain(rng):
    count = int(rng.integers(2, 7))
    size = int(rng.integers(3, 40))
    n = count * size
    ring = np.roll(np.eye(size), 1, axis=0)
    clusters = [
        (ring + (rng.random((size, size)) < 3 / size)) * rng.uniform(0.2, 2, (size, size))
        for _ in range(count)
    ]
    rates = sp.block_diag(clusters).toarray() * (1 - np.eye(n))
    gates = np.arange(count) * size
    rates[np.roll(gates, 1), gates] = 10 ** rng.uniform(-10, -2) * rng.uniform(1, 9, count)
    return Model(_generator(rates), "generator", (1, n - 1))


def _graph(rng):
    """A core with hubs, a tail that ends in node 0, and perhaps further components."""

    def component(n):
        style = rng.integers(3)
        if style == 0:
            return np.ones((min(n, 100),) * 2)
        weights = np.arange(1, n + 1) ** (-0.8 if style == 1 else 0.0)
        chance = 3 * n * np.outer(weights, weights) / weights.sum() ** 2
        return (rng.random((n, n)) < chance) + np.eye(n, k=1)

    tail = int(rng.choice([1, 5, 20, 60]))
    parts = [component(_size(rng, 120)) for _ in range(rng.choice([1, 1, 3]))]
    W = sp.block_diag([np.zeros((tail, tail)), *parts]).toarray()
    W[np.arange(tail), np.arange(1, tail + 1)] = 1
    W = np.triu(W > 0, 1) * 1.0
    return W + W.T, (0, 0, tail, len(W) - 1)


def graph_laplacian(rng):
    W, sources = _graph(rng)
    if rng.random() < 0.4:
        weights = np.triu(10 ** rng.uniform(-2, 2, W.shape))
        W = W * (weights + weights.T)
    return Model(_generator(W), "symmetric", sources)


def graph_adjacency(rng):
    W, sources = _graph(rng)
    if rng.random() < 0.3:  # some links run one way
        W[np.triu(rng.random(W.shape) < 0.5, 2)] = 0
    elif rng.random() < 0.3:  # a quantum walk
        return Model(sp.csr_array(W), "hamiltonian", sources)
    return Model(sp.csr_array(W), "adjacency", sources, rate=np.abs(np.linalg.eigvals(W)).max())


def liouvillian(rng):
    """A driven, damped cavity with a Kerr term."""
    n = int(rng.integers(3, 15))
    a = np.diag(np.sqrt(np.arange(1, n)), 1)
    one = np.eye(n)
    number = a.T @ a
    H = rng.normal() * number + rng.choice([0, 0.2]) * number**2 + rng.uniform(0, 2) * (a + a.T)
    L = -1j * (np.kron(H, one) - np.kron(one, H))
    loss = 10 ** rng.uniform(-2, 1)
    for jump in (loss**0.5 * a, (rng.choice([0, 0.3]) * loss) ** 0.5 * a.T):
        decay = jump.T @ jump
        L += np.kron(jump, jump) - (np.kron(decay, one) + np.kron(one, decay)) / 2
    return Model(sp.csr_array(L), "stable", (0, n * n - 1, 1))


def lossy_spins(rng):
    count = int(rng.integers(3, 9))
    loss = rng.choice([0, 0.05, 0.4, 2])

    def at(i, operator):
        rest = 2**count // (2**i * len(operator))
        return functools.reduce(sp.kron, [sp.eye(2**i), sp.csr_array(operator), sp.eye(rest)])

    drive = rng.choice([0, 1, 1])
    exchange = np.diag([1.0, -1, -1, 1])
    exchange[1, 2] = exchange[2, 1] = 2
    fields = rng.uniform(0.5, 1.5, (count, 2)) * [1, drive]
    H = sum(at(i, np.array([[a - 1j * loss, c], [c, -a]])) for i, (a, c) in enumerate(fields))
    if not drive or rng.random() < 0.5:
        H = H + sum(at(i, exchange / 2) for i in range(count - 1))
    return Model(sp.csr_array(H), "hamiltonian", (0, 2**count // 3))


def second_order_system(rng):
    """x' = v, v' = -K x - C v, in seconds and metres."""
    n = _size(rng, 120)
    frequency = 10 ** rng.uniform(-4, 7)
    K = sp.diags(rng.uniform(1, 4, n))
    if rng.random() < 0.6:
        K = 2 * sp.eye(n) - sp.eye(n, k=1) - sp.eye(n, k=-1) + rng.choice([0, 0.1]) * K
    C = rng.choice([0, 0.01, 1]) * frequency * K
    A = sp.bmat([[None, sp.eye(n)], [-(frequency**2) * K, -C]])
    units = np.repeat([1, rng.choice([0, frequency])], n)
    return Model(sp.csr_array(A), "stable", (0, n // 2), units, frequency)


def decay_chains(rng):
    count = int(rng.choice([1, 3, 30]))
    length = int(rng.integers(3, 11))
    orders = rng.choice([1, 3, 8, 20])
    gain = rng.choice([1, 1, 1, 300])
    blocks = []
    for _ in range(count):
        rates = 10 ** (orders * rng.uniform(-0.5, 0.5, length))
        rates[-1] *= rng.integers(2)  # the last one may be stable
        blocks.append(np.diag(gain * rates[:-1], -1) - np.diag(rates))
    return Model(sp.csr_array(sp.block_diag(blocks)), "stable")


def finite_elements(rng):
    """Linear elements with lumped masses on a graded mesh, in one or two dimensions."""
    dimensions = int(rng.integers(1, 3))
    n = _size(rng, 200) if dimensions == 1 else int(rng.integers(5, 16))
    widths = np.diff(np.linspace(0, 1, n) ** rng.choice([1, 1.5, 2.5]))
    gradient = np.diff(np.eye(n), axis=0)
    K = gradient.T @ (gradient / widths[:, None])
    masses = np.abs(gradient).T @ widths / 2
    penalty = rng.choice([0, 0, 1e6, 1e12, 1e20])
    K[[0, -1], [0, -1]] += penalty or 1 / widths[[0, -1]]
    is_symmetric = rng.random() < 0.6
    if is_symmetric:
        line = K / np.sqrt(np.outer(masses, masses))
    else:  # with upwind convection
        line = (K + rng.choice([0, 30, 300]) * (np.eye(n) - np.eye(n, k=-1))) / masses[:, None]
    A = -sp.csr_array(line if dimensions == 1 else sp.kronsum(line, line))
    inside = np.pad(np.ones(n - 2), 1, constant_values=rng.integers(2))
    units = inside if dimensions == 1 else np.kron(inside, inside)
    centre = n // 2 * (1 + n * (dimensions - 1))
    return Model(A, "symmetric" if is_symmetric else "stable", (centre,), units, 4.0 * n**2)


def kernel_matrix(rng):
    points = rng.random((_size(rng, 160), rng.integers(1, 3)))
    r = np.linalg.norm(points[:, None] - points, axis=2) / 10 ** rng.uniform(-1.5, 0)
    K = [np.exp(-(r**2)), np.exp(-r), (1 + r) * np.exp(-r)][rng.integers(3)]
    return Model(-sp.csr_array(K + 10 ** rng.uniform(-5, -1) * np.eye(len(K))), "symmetric")


MODELS = [
    absorbing_chain,
    birth_death_chain,
    nearly_decoupled_chain,
    graph_laplacian,
    graph_adjacency,
    liouvillian,
    lossy_spins,
    second_order_system,
    decay_chains,
    finite_elements,
    kernel_matrix,
]
