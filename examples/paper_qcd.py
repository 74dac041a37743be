"""The paper's Table 2: the sign of a Wilson-Dirac matrix.

The paper's matrix is not available. A generated one of the same order stands in for it, so the
counts differ from the paper's.
"""

import numpy as np
import paper_tables

import xsketch

parser = paper_tables.parser(__doc__, m=150)
parser.add_argument("--size", type=int, default=8, help="the extent of the lattice")
arguments = parser.parse_args()

Q = xsketch.gallery.wilson_dirac(arguments.size)
print(f"A generated matrix of order {Q.shape[0]} stands in for the paper's.")
paper_tables.experiment("sign", Q, np.eye(1, Q.shape[0])[0], arguments)
