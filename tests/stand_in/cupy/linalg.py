import numpy as _np

from ._array import wrapped as _wrapped

norm = _wrapped(_np.linalg.norm)
eigh = _wrapped(_np.linalg.eigh)
inv = _wrapped(_np.linalg.inv)
lstsq = _wrapped(_np.linalg.lstsq)
