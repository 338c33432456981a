import os

# The matrices are small, and tests run side by side: more threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OPTUNE_DEBUG", "1")
