"""Settings that must be made before any test imports the package."""

import os
from pathlib import Path

# Each test has an empty user's cache, in which every process would compile the kernels again.
os.environ.setdefault("NUMBA_CACHE_DIR", str(Path(__file__).parent / ".numba_cache"))
# The processes of a parallel run already fill the cores, and threads would only wait for them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
