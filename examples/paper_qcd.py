"""The paper's Table 2: the sign of a Wilson-Dirac matrix.

The gauge field comes from the folder XSKETCH_DATA. Without it, or with --size, a generated matrix
stands in for the paper's; that one is far easier.
"""

import lattice
import numpy as np
import paper_tables

import xsketch

parser = paper_tables.parser(__doc__, m=150)
parser.add_argument("--size", type=int, help="generate a lattice of this extent")
arguments = parser.parse_args()

links = None if arguments.size else paper_tables.data_file(lattice.LINKS)
if links:
    Q = lattice.papers_matrix(np.load(links))
    reference = paper_tables.data_file(lattice.REFERENCE)
    print("The diagonal and the chemical potential were fitted to the authors' reference vector.")
else:
    Q = xsketch.gallery.wilson_dirac(arguments.size or 8)
    reference = None
    print(f"A generated matrix of order {Q.shape[0]} stands in for the paper's.")
paper_tables.experiment("sign", Q, np.eye(1, Q.shape[0])[0], arguments, reference)
