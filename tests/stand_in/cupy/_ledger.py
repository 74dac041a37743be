"""Counts of what a GPU would have to do. They are kept only inside `counting`."""

import collections
import contextlib
import dataclasses
import weakref

from .cuda import runtime

_open = []


@dataclasses.dataclass
class Ledger:
    #: The length of a vector. Smaller arrays make no pass.
    length: int
    #: By name. A library's call counts as one, although it may be several.
    launches: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    #: Vectors read or written, apart from the matrix.
    passes: float = 0.0
    #: The size of each array that the host has read.
    waits: list = dataclasses.field(default_factory=list)
    uploads: int = 0
    #: Those that have run a launch.
    devices: set = dataclasses.field(default_factory=set)
    #: The size of each long array that is copied, and of each new one.
    copies: list = dataclasses.field(default_factory=list)
    allocations: list = dataclasses.field(default_factory=list)
    #: The bytes of new arrays that are alive, and the most that have been.
    held: int = 0
    peak: int = 0
    _known: set = dataclasses.field(default_factory=set)

    def _release(self, key, nbytes):
        self._known.discard(key)
        self.held -= nbytes


@contextlib.contextmanager
def counting(length, old=()):
    """`old` are the arrays that exist already, and are not to count as new."""
    ledger = Ledger(length)
    for array in old:
        values = array._values
        ledger._known.add(id(values if values.base is None else values.base))
    _open.append(ledger)
    try:
        yield ledger
    finally:
        _open.remove(ledger)


def launch(name, arrays):
    for ledger in _open:
        ledger.launches[name] += 1
        if name in ("copy", "ascontiguousarray", "astype", "reshape"):
            ledger.copies += [a.size for a in arrays[:1] if a.size >= ledger.length]
        ledger.devices.add(runtime.getDevice())
        ledger.passes += sum(a.size for a in arrays if a.size >= ledger.length) / ledger.length


def wait(size):
    for ledger in _open:
        ledger.waits.append(size)


def upload():
    for ledger in _open:
        ledger.uploads += 1


def hold(values):
    for ledger in _open:
        if id(values) not in ledger._known:
            ledger._known.add(id(values))
            weakref.finalize(values, ledger._release, id(values), values.nbytes)
            ledger.held += values.nbytes
            ledger.peak = max(ledger.peak, ledger.held)
            ledger.allocations += [values.size] * (values.size >= ledger.length)
