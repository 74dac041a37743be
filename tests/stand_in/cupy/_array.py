import operator

import numpy as np

from . import _ledger
from .cuda import Device, runtime


def unwrap(value, found=None):
    """`found` collects the stand-in's arrays."""
    if isinstance(value, ndarray):
        if found is not None:
            found.append(value)
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(unwrap(each, found) for each in value)
    return value


def wrap(value, device=None):
    return (
        ndarray(np.asarray(value), device) if isinstance(value, np.ndarray | np.generic) else value
    )


def check_device(arrays):
    if any(array._device != runtime.getDevice() for array in arrays):
        raise ValueError("The device where the array resides is different from the current device")


def launched(name, *operands):
    """A library's kernel that reads or writes each of these once."""
    check_device(operands)
    _ledger.launch(name, [operand._values for operand in operands])


def wrapped(function, is_in_place=False):
    """It counts as one launch, unless it only makes a view."""

    def call(*arguments, **keywords):
        operands = []
        keywords = {key: unwrap(value, operands) for key, value in keywords.items()}
        result = wrap(function(*unwrap(arguments, operands), **keywords))
        if not isinstance(result, ndarray):
            return result
        if operands and not is_in_place and _owner(result._values) is _owner(operands[0]._values):
            result._device = operands[0]._device
        else:
            launched(function.__name__, *operands, result)
        return result

    return call


def _owner(values):
    while isinstance(values.base, np.ndarray):
        values = values.base
    return values


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values, device=None):
        self._values = values
        self._device = runtime.getDevice() if device is None else device
        _ledger.hold(_owner(values))

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def get(self):
        _ledger.wait(self.size)
        return self._values.copy()

    def tolist(self):
        return self.get().tolist()

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    def __len__(self):
        return len(self._values)

    @property
    def device(self):
        return Device(self._device)

    @property
    def T(self):
        return ndarray(self._values.T, self._device)

    @wrapped
    def __getitem__(values, key):
        key = key if isinstance(key, tuple) else (key,)
        # One entry is a view too.
        return values[key if any(each is ... for each in key) else (*key, ...)]

    def __setitem__(self, key, value):
        operands = []
        self._values[unwrap(key)] = unwrap(value, operands)
        launched("copy", self[key], *operands)

    def __matmul__(self, other):
        if not isinstance(other, ndarray):
            raise TypeError(f"Unsupported type {type(other)}")
        if self.ndim == other.ndim == 1:
            return (self * other).sum()
        # cuBLAS gets a copy of any operand with gaps.
        operands = (each if each.flags.forc else each.copy() for each in (self, other))
        return wrapped(np.matmul)(*operands)


for _name in ("shape", "ndim", "size", "dtype", "flags", "strides", "nbytes"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_values.{_name}")))
for _name in "astype copy ravel reshape all max min sum".split():
    setattr(ndarray, _name, wrapped(getattr(np.ndarray, _name)))
for _name in "neg abs invert pow rpow eq ne lt le gt ge".split():
    setattr(ndarray, f"__{_name}__", wrapped(getattr(np.ndarray, f"__{_name}__")))
for _name in "add sub mul truediv floordiv and or xor rshift".split():
    for _form in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        setattr(ndarray, _form, wrapped(getattr(np.ndarray, _form), _form == f"__i{_name}__"))


def asarray(a, dtype=None):
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, copy=False)
    _ledger.upload()
    return ndarray(np.array(a, dtype))


def asnumpy(a):
    return a.get()


def empty(shape, dtype=float):
    """The pool hands out memory as it was left, which a short array shows by its NaN."""
    values = np.empty(shape, dtype)
    if values.dtype.kind in "fc" and values.size < 1 << 16:
        values.fill(np.nan)
    return ndarray(values)
