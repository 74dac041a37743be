"""Names for the two kinds of array."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

#: An array of the library and on the device of b, touched only through the Array API.
Array: TypeAlias = Any
#: A NumPy array. Outside the backends it is always small: of the order of a cycle's length.
Host: TypeAlias = NDArray[Any]
