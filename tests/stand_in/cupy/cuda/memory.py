class MemoryPool:
    """An empty one, without a limit."""

    def malloc(self, size):
        return bytearray(size)

    def get_limit(self):
        return 0

    free_bytes = used_bytes = get_limit


pool = MemoryPool()


def get_allocator():
    return pool.malloc
