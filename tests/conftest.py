import gc
import os
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

# Tests mostly trace and compile. These save about a quarter. JAX 0.12 lacks the second flag.
QUICK = ["--xla_backend_optimization_level=1", "--xla_cpu_use_fusion_emitters=false"]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK if jax.__version_info__ < (0, 11) else QUICK[:1]))
gc.set_threshold(200_000, 30, 100)

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def new_zealand_cases():
    path = Path(os.environ.get("JAXPF_REFERENCE_DATA", "")) / "nzcovid_moh.csv"
    if not path.exists():
        pytest.skip("Set JAXPF_REFERENCE_DATA to a folder that holds nzcovid_moh.csv.")
    table = pd.read_csv(path, parse_dates=["date"], index_col="date").sort_index()
    return (table.border + table.local).iloc[:100]
