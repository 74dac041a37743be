import numpy as _np

from ._array import wrapped as _wrapped

norm = _wrapped(_np.linalg.norm)
lstsq = _wrapped(_np.linalg.lstsq)
