"""Settings for every test folder, made before NumPy loads."""

import os

# The tests' matrices are small, and parallel workers would only fight over BLAS threads.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MKL_NUM_THREADS", "1")
