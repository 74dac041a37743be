"""A gradient against the call itself, on convection-diffusion with N = 250,000.

python -m benchmarks.gradients
"""

import tracemalloc
from functools import partial

import numpy as np

import xsketch
from benchmarks.race import header, medians, ms

SIDE = 500
TARGET = 6
#: f, t and the diffusion coefficient. The further ones take more products, and have no target.
MAIN = [("exp", -0.25, 1e-3), ("invsqrt", 1.0, 1e-3)]
FURTHER = [("exp", -0.25, 1.6e-2), ("exp", -0.75, 1e-3), ("invsqrt", 1.0, 8e-3)]


def defect(A, b, g, x, gradient):
    """A diagonal change of basis moves only b and g; so much of that identity fails."""
    weighted = gradient.A.multiply(A)
    sums = weighted.T @ np.ones(len(b)) - weighted @ np.ones(len(b))
    return np.linalg.norm(sums - (gradient.b * b - g * x)) / np.linalg.norm(sums)


def table(problems, rounds):
    header("f, t, diffusion", "Call", "Gradient", "Ratio", "Target", "Products", "Peak memory")
    for f, t, diffusion in problems:
        A = xsketch.gallery.convection_diffusion(SIDE, diffusion)
        b = np.ones(SIDE**2)
        g = np.random.default_rng(0).standard_normal(SIDE**2)
        call = partial(xsketch.funm_multiply, f, A, b, t=t)
        differentiate = partial(xsketch.funm_gradient, f, A, b, g, t=t)
        differentiate(rtol=1e-2)  # loads the kernels
        tracemalloc.start()
        gradient = differentiate()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert defect(A, b, g, call().x, gradient) < 1e-6
        one, other = medians((call, differentiate), rounds)
        work = f"{gradient.matvecs:,}" + f", {gradient.solves} solves" * bool(gradient.solves)
        target = TARGET if (f, t, diffusion) in MAIN else ""
        print(
            f"| {f}, {t:g}, {diffusion:g} | {ms(one)} | {ms(other)} | {other / one:.1f} "
            f"| {target} | {work} | {peak / b.nbytes:.0f} vectors |",
            flush=True,
        )


if __name__ == "__main__":
    table(MAIN + FURTHER, 5)
