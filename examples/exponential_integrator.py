"""A second-order exponential integrator (ETD2RK) for u' = -A u + 5 u (1 - u)."""

import argparse

import numpy as np
import scipy.integrate

import xsketch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=60, help="grid points in each direction")
n = parser.parse_args().n

A = xsketch.gallery.convection_diffusion(n, diffusion=0.02)
grid = np.arange(1, n + 1) / (n + 1)
start = np.exp(-40 * ((grid[:, None] - 0.3) ** 2 + (grid - 0.7) ** 2)).ravel()
end = 0.3


def reaction(u):
    return 5 * u * (1 - u)


def integrate(steps):
    h = end / steps
    u = start
    L = -A
    for _ in range(steps):
        # The reaction is taken first as constant over the step, and then as linear in time.
        source = reaction(u)
        guess = xsketch.phi_multiply(L, [u, source], t=h).x
        u = xsketch.phi_multiply(L, [u, source, (reaction(guess) - source) / h], t=h).x
    return u


solution = scipy.integrate.solve_ivp(
    lambda _, u: reaction(u) - A @ u, (0, end), start, t_eval=[end], rtol=1e-9, atol=1e-11
)
errors = {}
for steps in (8, 16, 32):
    errors[steps] = np.linalg.norm(integrate(steps) - solution.y[:, 0]) / np.linalg.norm(solution.y)
    print(f"{steps:3d} steps: error {errors[steps]:.2e}")
order = np.log2(errors[16] / errors[32])
print(f"The observed order is {order:.2f}.")
assert 1.8 < order < 2.2
