import types

from .device import Device

runtime = types.SimpleNamespace(memGetInfo=lambda: (2**30, 2**32))


def is_available():
    return False


__all__ = ["Device", "is_available", "runtime"]
