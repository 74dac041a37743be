"""A^p b by p products, with the rounding errors that later products magnify."""

import math
from dataclasses import replace

import numpy as np

from ..._backends.signs import SignPattern
from ..._failure import Assumed, Assumption, Cause, Failure
from ..._problem.approximation import GENERIC_FACTOR, Approximation
from ..._problem.problem import Problem
from ..._types import Host
from ..bundle import rays
from .product_chain import ProductChain

# A bound on the rounding errors serves if it takes at most this share of the tolerance.
_BOUND_SHARE = 0.01
# Otherwise they are at least this many times the disagreement of two chains.
_MARGIN = 10.0


def whole_power(p: int, problem: Problem, seed: int) -> Approximation:
    """rounding = eps (p + amplification) |x|, where that is at most |A|^p |b| / |A^p b|."""
    x = problem.zeros()
    space = problem.A.space
    times = problem.times
    A = problem.A.fresh()
    if p == 0:
        x.outputs[...] = problem.b[None, :]
        return replace(x, norms=np.full(len(times), problem.b_norm))
    chain = ProductChain(problem, A, p)
    if not (last := chain.norms[-1]):
        return x.with_diagnostics(assumption=Assumption(Assumed.NULL_POWER))
    norms = _sizes(np.abs(times), p, [*[A.scale] * p, *chain.norms, problem.b_norm])
    if not norms.max() < space.largest:
        raise Failure(Cause.OVERFLOW)
    for direction, outputs in rays(times).items():
        for i in outputs.tolist():
            x.outputs[i, :] = chain.result / last * (norms[i].item() * direction**p)
    x = replace(x, norms=norms)
    try:
        amplification, norm = _amplification(problem, chain, norms, seed)
    except Failure as failure:
        return x.abandoned(failure)
    rounding = space.eps * (p + amplification) * norms + 2 * space.underflow * (times != 0)
    return x.with_errors(rounding=rounding).with_diagnostics(norm=norm * A.scale)


def _sizes(lengths: Host, p: int, factors: list[float]) -> Host:
    """lengths^p times the factors. Exponents are added exactly, so only the result can overflow."""
    own, own_exponents = np.frexp(np.where(lengths > 0, lengths, 1.0))
    mantissas, exponents = np.frexp(factors)
    whole, fraction = np.divmod(p * np.log2(2 * own) + np.log2(2 * mantissas).sum(), 1)
    whole += p * (own_exponents - 1.0) + (exponents - 1).sum()
    return np.where(lengths > 0, np.ldexp(np.exp2(fraction), whole.astype(int)), 0.0)


def _amplification(
    problem: Problem, chain: ProductChain, norms: Host, seed: int
) -> tuple[float, float]:
    """With |A| over its scale. Only products can tell, where a bound on |A| is too wide."""
    space = problem.A.space

    def at(norm: float) -> float:
        return math.prod(norm / each for each in chain.norms)

    def serves(bound: float) -> bool:
        allowed = problem.tolerance.allowed(norms)
        return bool((space.eps * at(bound) * norms <= _BOUND_SHARE * allowed).all())

    structure = problem.spectrum.structure
    if structure and serves(bound := structure.norm_bound / chain.A.scale):
        return at(bound), bound
    # A rough vector shows the root mean square of A's singular values, whatever b is.
    signs = SignPattern(1, space.length, seed, 1, space.offset)
    rough = space.backend.sign_entries(signs, space.backend.xp.int32)[0]
    frobenius = space.norm(chain.multiply(rough))
    norm = max(frobenius / space.size**0.5, *chain.norms)
    if serves(max(frobenius, norm)):
        return at(norm), norm
    usual = at(norm) if len(chain.norms) > 1 else 1.0  # one product magnifies no error
    return max(usual, _MARGIN * _disagreement(problem, chain) / space.eps), norm


def _disagreement(problem: Problem, chain: ProductChain) -> float:
    """The relative one with a chain from a multiple of b, which rounds otherwise."""
    space = problem.A.space
    w = space.backend.copy(problem.b)[None, :]
    space.normalise(w, 0, problem.b_norm)
    other = GENERIC_FACTOR * w[0, :]
    for norm in chain.norms:
        other = chain.multiply(other) / norm
    apart = space.norm(other / GENERIC_FACTOR - chain.result / chain.norms[-1])
    return apart if apart < math.inf else math.inf
