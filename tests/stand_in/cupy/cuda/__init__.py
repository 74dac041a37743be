from . import driver, memory, runtime
from .device import Device
from .memory import get_allocator


def is_available():
    return False


__all__ = ["Device", "driver", "get_allocator", "is_available", "memory", "runtime"]
