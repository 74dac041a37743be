from . import runtime
from .device import Device


def is_available():
    return False


__all__ = ["Device", "is_available", "runtime"]
