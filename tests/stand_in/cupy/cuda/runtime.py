import threading

_state = threading.local()


def getDevice():
    return getattr(_state, "device", 0)


def setDevice(device):
    _state.device = device


def getDeviceCount():
    return 2


def getDeviceProperties(_):
    return {"name": b"the host stand-in, which is no GPU"}


def runtimeGetVersion():
    return 0


def memGetInfo():
    return 2**30, 2**32
