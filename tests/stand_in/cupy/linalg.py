import numpy as _np

from ._array import wrapped as _wrapped

norm = _wrapped(_np.linalg.norm)
inv = _wrapped(_np.linalg.inv)
lstsq = _wrapped(_np.linalg.lstsq)


def eigh(a):
    return tuple(_wrapped(lambda values, i=i: _np.linalg.eigh(values)[i])(a) for i in range(2))
