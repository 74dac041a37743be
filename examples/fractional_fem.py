"""Fractional diffusion (-Laplace)^s u = f on an L-shaped domain, with scikit-fem's K and M."""

import argparse

import numpy as np
import scipy.sparse.linalg
import skfem
from skfem.models.poisson import laplace, mass

import xsketch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=5)
parser.add_argument("--s", type=float, default=0.3, help="the order, between 0 and 1")
arguments = parser.parse_args()

# The mesh is graded towards the re-entrant corner, where u is singular.
mesh = skfem.MeshTri.init_lshaped().refined(arguments.refinements)
mesh = skfem.MeshTri(mesh.p * np.abs(mesh.p).max(axis=0), mesh.t)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
inside = basis.complement_dofs(basis.get_dofs())
K, M = (form.assemble(basis)[inside][:, inside] for form in (laplace, mass))

f = np.ones(len(inside))
result = xsketch.funm_multiply(xsketch.Power(-arguments.s), K, f, M=M)
print(result)
print(f"The largest value of u is {result.x.max():.6f}.")

# The remaining power must give the solution of Poisson's equation.
poisson = scipy.sparse.linalg.spsolve(K.tocsc(), M @ f)
completed = xsketch.funm_multiply(xsketch.Power(arguments.s - 1), K, result.x, M=M).x
difference = np.linalg.norm(completed - poisson) / np.linalg.norm(poisson)
print(f"Its power s - 1 differs from Poisson's solution by {difference:.1e}.")
assert difference < 1e-7
