"""The command line: parse, call the library, print."""

import os

# The matrices are small, so BLAS threads only spin. This must be said before NumPy is first imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
