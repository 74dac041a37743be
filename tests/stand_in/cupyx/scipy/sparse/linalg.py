class LinearOperator:
    def __init__(self, shape, matvec, matmat=None, dtype=None):
        self.shape, self.dtype = shape, dtype
        self.matvec, self.matmat = matvec, matmat

    def __matmul__(self, x):
        return self.matvec(x) if x.ndim == 1 else self.matmat(x)
