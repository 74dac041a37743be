class Device:
    def __init__(self, device=None):
        self.id = getattr(device, "id", device) or 0

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __enter__(self):
        return self

    def __exit__(self, *_):
        return False
