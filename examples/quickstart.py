"""The inverse square root of a convection-diffusion matrix, checked by applying it twice."""

import numpy as np

import xsketch

A = xsketch.gallery.convection_diffusion(100)
b = np.ones(A.shape[0])
result = xsketch.funm_multiply("invsqrt", A, b)
print(result)

twice = xsketch.funm_multiply("invsqrt", A, result.x).x
residual = np.linalg.norm(A @ twice - b) / np.linalg.norm(b)
print(f"|A A^(-1/2) A^(-1/2) b - b| / |b| = {residual:.1e}")
assert residual < 1e-5
