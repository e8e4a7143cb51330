import os

# The matrices are tiny, so BLAS threads only fight the sampler's for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
