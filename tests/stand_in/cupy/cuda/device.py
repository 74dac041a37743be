from . import runtime

#: With one thread in a block, kernels run as plain loops. Tests of the kernels ask for more.
ATTRIBUTES = {"MaxThreadsPerBlock": 1, "MultiProcessorCount": 1}


class Device:
    attributes = ATTRIBUTES

    def __init__(self, device=None):
        self.id = runtime.getDevice() if device is None else getattr(device, "id", device)
        self._earlier = []

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __enter__(self):
        self._earlier.append(runtime.getDevice())
        runtime.setDevice(self.id)
        return self

    def __exit__(self, *_):
        runtime.setDevice(self._earlier.pop())

    def synchronize(self):
        """Every launch has finished when it returns."""
