def occupancyMaxActiveBlocksPerMultiprocessor(func, blockSize, dynamicSMemSize):
    assert all(isinstance(each, int) for each in (func, blockSize, dynamicSMemSize))
    return 8
