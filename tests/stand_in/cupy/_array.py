import operator

import numpy as np

from .cuda import Device

#: The size of every array that has been read by the host.
host_reads = []


def unwrap(value):
    if isinstance(value, ndarray):
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def wrap(value):
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def wrapped(function):
    def call(*arguments, **keywords):
        return wrap(function(*unwrap(arguments), **{k: unwrap(v) for k, v in keywords.items()}))

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = values

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def get(self):
        host_reads.append(self.size)
        return self._values.copy()

    def tolist(self):
        return self.get().tolist()

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    @property
    def device(self):
        return Device(0)


for _name in ("shape", "ndim", "size", "dtype", "T"):
    setattr(ndarray, _name, property(wrapped(operator.attrgetter(_name))))
for _name in ("astype", "copy", "ravel", "reshape", "__getitem__", "__setitem__", "__neg__"):
    setattr(ndarray, _name, wrapped(getattr(np.ndarray, _name)))
for _name in ("all", "max", "min", "__abs__", "__invert__", "__pow__", "__rpow__"):
    setattr(ndarray, _name, wrapped(getattr(np.ndarray, _name)))
for _name in ["add", "sub", "mul", "truediv", "floordiv", "matmul", "and", "or", "xor", "rshift"]:
    for _form in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        setattr(ndarray, _form, wrapped(getattr(np.ndarray, _form)))
for _name in ["eq", "ne", "lt", "le", "gt", "ge"]:
    setattr(ndarray, f"__{_name}__", wrapped(getattr(np.ndarray, f"__{_name}__")))


def asarray(a, dtype=None):
    if isinstance(a, ndarray):
        return a.astype(dtype or a.dtype, copy=False)
    return ndarray(np.array(a, dtype))


def asnumpy(a):
    return a.get()
