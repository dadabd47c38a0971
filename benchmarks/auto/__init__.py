"""How well and how fast the default forecaster does."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads
