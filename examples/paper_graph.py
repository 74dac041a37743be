"""The paper's Table 3: the square root of the Laplacian of the Gnutella network.

The graph comes from the file you name, from the folder XSKETCH_DATA, or from the SuiteSparse
Matrix Collection.
"""

import io
import sys
import tarfile
import urllib.request

import matrix_files
import numpy as np
import paper_tables

import xsketch

NAME = "p2p-Gnutella08"
PAGE = f"https://sparse.tamu.edu/SNAP/{NAME}"
ARCHIVE = f"https://sparse.tamu.edu/MM/SNAP/{NAME}.tar.gz"
NODE = 4104


def download():
    try:
        with urllib.request.urlopen(ARCHIVE, timeout=30) as response:
            content = response.read()
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            return matrix_files.parse_matrix_market(
                archive.extractfile(f"{NAME}/{NAME}.mtx").read()
            )
    except (OSError, tarfile.TarError, KeyError) as error:
        sys.exit(
            f"Could not download {NAME} ({error}). Get it in Matrix Market form from {PAGE}, then "
            f"pass {NAME}.mtx to this script or put it in the folder that XSKETCH_DATA names."
        )


def main():
    parser = paper_tables.parser(__doc__, m=100)
    parser.add_argument("file", nargs="?", help="an adjacency matrix in Matrix Market form")
    parser.add_argument("--node", type=int, help="b is this unit vector, counted from 0")
    arguments = parser.parse_args()
    path = (
        arguments.file
        or paper_tables.data_file(f"{NAME}.mtx.gz")
        or paper_tables.data_file(f"{NAME}.mtx")
    )
    L = xsketch.gallery.graph_laplacian(matrix_files.read_or_exit(path) if path else download())

    node = arguments.node
    if node is None:
        node = NODE if L.shape[0] == 6301 else int(L.diagonal().argmax())
    if not 0 <= node < L.shape[0]:
        parser.error(f"--node must be from 0 to {L.shape[0] - 1}")
    is_papers = not arguments.file and node == NODE
    reference = paper_tables.data_file(f"{NAME}.sqrt.npy") if is_papers else None
    paper_tables.experiment("sqrt", L, np.eye(1, L.shape[0], node)[0], arguments, reference)


if __name__ == "__main__":
    main()
