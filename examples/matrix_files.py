"""Read a user's matrix with SciPy, and say what is wrong with a file that cannot be used."""

import bz2
import codecs
import gzip
import inspect
import io
import re
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
WHOLE = re.compile(r"\+?\d+", re.ASCII)
SIGNED = re.compile(r"[-+]?\d+", re.ASCII)
FIELDS = {
    "real": [NUMBER],
    "double": [NUMBER],
    "integer": [SIGNED],
    "complex": [NUMBER] * 2,
    "pattern": [],
}


def read_or_exit(path, square=True):
    """A CSR array from a Matrix Market file (plain, .gz or .bz2), a sparse .npz or a .npy file."""
    try:
        matrix = scipy.sparse.csr_array(read(Path(path).read_bytes()))
        if square and matrix.shape[-1] == 1 < matrix.shape[0]:
            raise ValueError(
                f"it holds a vector of {matrix.shape[0]} entries, and no square matrix"
            )
        if square and (
            matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]
        ):
            raise ValueError(f"the matrix has shape {matrix.shape}, and f(A) needs a square one")
        if not np.isfinite(matrix.data).all():
            raise ValueError("the matrix holds NaN or Inf")
    except (OSError, ValueError, EOFError, OverflowError, zlib.error, zipfile.BadZipFile) as error:
        sys.exit(f"Cannot use {path}: {error}")
    return matrix


def read(content):
    if content.startswith(b"PK"):
        try:
            matrix = scipy.sparse.load_npz(io.BytesIO(content))
        except (ValueError, KeyError):
            raise ValueError(
                "it holds no sparse matrix; write it with scipy.sparse.save_npz"
            ) from None
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return matrix
    if content.startswith(b"\x93NUMPY"):
        return np.atleast_2d(np.load(io.BytesIO(content)))
    for mark, decompress in ((b"\x1f\x8b", gzip.decompress), (b"BZh", bz2.decompress)):
        if content.startswith(mark):
            content = decompress(content)
    return parse_matrix_market(content)


def parse_matrix_market(content):
    """SciPy reads "1,5" as 1 and ignores extra columns, so every line is checked first."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = [
        (n, line.split()) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip()
    ]
    banner = [word.lower() for word in lines[0][1]] if lines else []
    if len(banner) != 5 or banner[0] != "%%matrixmarket" or banner[3] not in FIELDS:
        raise ValueError(
            "it is neither a .npz file nor in Matrix Market form, which starts with a line like "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    is_sparse = banner[2] == "coordinate"
    axes = 1 if banner[1] == "vector" else 2
    data = [(n, words) for n, words in lines if not words[0].startswith("%")]
    for i, (n, words) in enumerate(data):
        patterns = (
            [WHOLE] * axes * is_sparse + FIELDS[banner[3]] if i else [WHOLE] * (axes + is_sparse)
        )
        if len(words) != len(patterns) or not all(map(re.fullmatch, patterns, words)):
            raise ValueError(
                f"line {n}, {' '.join(words)!r}, should hold {len(patterns)} numbers, separated by "
                "spaces, with whole numbers for sizes and indices and a point for decimals"
            )
        if axes == 1 and (is_sparse or not i):  # SciPy reads a "vector" only as one column
            words.insert(1, "1")
    if data and banner[4] != "general" and int(data[0][1][0]) != int(data[0][1][1]):
        raise ValueError(
            f"its first line says {banner[4]!r}, but it is not square; write 'general'"
        )
    rows = ["%%MatrixMarket " + " ".join(["matrix" if axes == 1 else banner[1], *banner[2:]])]
    rows += [" ".join(word.lstrip("+") for word in words) for _, words in data]
    # Newer SciPy warns unless it is told which sparse type to return; older does not ask.
    asks = "spmatrix" in inspect.signature(scipy.io.mmread).parameters
    stream = io.BytesIO("\n".join([*rows, ""]).encode())
    return scipy.io.mmread(stream, **({"spmatrix": False} if asks else {}))
