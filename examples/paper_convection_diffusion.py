"""The paper's Table 1: the inverse square root of a convection-diffusion matrix."""

import numpy as np
import paper_tables

import xsketch

parser = paper_tables.parser(__doc__, m=150)
parser.add_argument("--n", type=int, default=100, help="grid points in each direction")
arguments = parser.parse_args()

n = arguments.n
A = xsketch.gallery.convection_diffusion(n)
reference = paper_tables.data_file(f"convection-diffusion-{n}.invsqrt.npy")
paper_tables.experiment("invsqrt", A, np.ones(n * n) / n, arguments, reference)
