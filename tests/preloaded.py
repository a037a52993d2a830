"""What `tests.commands` forks from. Nothing here may start a thread, which rules out polars and pyarrow."""

import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib.figure  # noqa: F401

from galecast.jobs import doctor, init, rebuild, recover, replay  # noqa: F401
from galecast.services import fleet_service, scorer, warm  # noqa: F401
from tests import commands  # noqa: F401

warm.scorer()  # The first kernel to load sets Numba up.
gc.freeze()
