class LinearOperator:
    def __init__(self, shape, matvec, rmatvec=None, matmat=None, dtype=None, rmatmat=None):
        self.shape = shape
        self.dtype = dtype
        self.matvec = matvec
        self.matmat = matmat
        self._adjoint = (rmatvec, rmatmat)

    def __matmul__(self, x):
        return self.matvec(x) if x.ndim == 1 else self.matmat(x)

    def rmatvec(self, x):
        if self._adjoint[0] is None:
            raise NotImplementedError("rmatvec is not defined")
        return self._adjoint[0](x)

    @property
    def H(self):
        rmatvec, rmatmat = self._adjoint
        return LinearOperator(self.shape, rmatvec, self.matvec, rmatmat, self.dtype, self.matmat)
