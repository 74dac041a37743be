"""The main line of uranium-238's decay, whose half-lives span 21 orders of magnitude."""

from decimal import Decimal, getcontext
from math import log, prod

import numpy as np

import xsketch

MINUTE = 60
DAY = 86_400
YEAR = 31_557_600
HALF_LIVES = {  # in seconds, rounded; lead-206 follows, and is stable
    "U-238": 4.47e9 * YEAR,
    "Th-234": 24.1 * DAY,
    "Pa-234m": 1.16 * MINUTE,
    "U-234": 2.45e5 * YEAR,
    "Th-230": 7.54e4 * YEAR,
    "Ra-226": 1600 * YEAR,
    "Rn-222": 3.82 * DAY,
    "Po-218": 3.1 * MINUTE,
    "Pb-214": 27 * MINUTE,
    "Bi-214": 19.9 * MINUTE,
    "Po-214": 1.64e-4,
    "Pb-210": 22.2 * YEAR,
    "Bi-210": 5.01 * DAY,
    "Po-210": 138 * DAY,
}
rates = np.append(log(2) / np.array(list(HALF_LIVES.values())), 0)
A = np.diag(rates[:-1], -1) - np.diag(rates)
years = np.array([1e3, 1e6, 1e9, 1e10])
result = xsketch.funm_multiply("exp", A, np.eye(len(A))[0], t=years * YEAR)
print(result)


def bateman(t):
    """The closed form, in enough digits for its cancellation."""
    getcontext().prec = 50
    r = [Decimal(rate) for rate in rates]
    for k in range(len(r)):
        gaps = [prod(r[i] - r[j] for i in range(k + 1) if i != j) for j in range(k + 1)]
        yield float(prod(r[:k]) * sum((-r[j] * Decimal(t)).exp() / gaps[j] for j in range(k + 1)))


# The tolerance is in the 2-norm, so it says little of nuclides rarer than 1e-8.
print("  years     U-238     U-234    Pb-206")
for t, x in zip(years, result.x, strict=True):
    print(f"{t:7.0e} {x[0]:9.6f} {x[3]:9.6f} {abs(x[-1]):9.6f}")
    assert np.linalg.norm(x - list(bateman(t * YEAR))) < 1e-8 * np.linalg.norm(x)
