"""Fit the 40 rates of a birth-and-death chain to its distributions at two times."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

import xsketch

n = 21
times = np.array([0.3, 1.0])
sources = np.concatenate([np.arange(n - 1), np.arange(1, n)])
targets = np.concatenate([np.arange(1, n), np.arange(n - 1)])
starts = np.tile(np.eye(3), (n // 3, 1)) / (n // 3)  # three experiments, a column each


def generator(rates):
    """Each jump adds to its target what it takes from its source."""
    places = (np.append(targets, sources), np.append(sources, sources))
    return sp.csr_array((np.append(rates, -rates), places))


true_rates = np.random.default_rng(0).uniform(0.5, 2, len(sources))
observed = np.array(
    [scipy.linalg.expm(t * generator(true_rates).toarray()) @ starts for t in times]
)


def loss_and_gradient(log_rates):
    rates = np.exp(log_rates)
    Q = generator(rates)
    misfit = xsketch.funm_multiply("exp", Q, starts, t=times).x - observed
    in_Q = xsketch.funm_gradient("exp", Q, starts, misfit, t=times).A
    return np.sum(misfit**2) / 2, rates * (in_Q[targets, sources] - in_Q[sources, sources])


fit = scipy.optimize.minimize(
    loss_and_gradient, np.zeros(len(sources)), jac=True, method="L-BFGS-B", tol=1e-12
)
error = np.abs(np.exp(fit.x) / true_rates - 1).max()
print(f"After {fit.nfev} gradients, the rates are within {error:.1e} of the true ones.")
assert error < 1e-2
