import collections
import gc
import itertools
import os
import signal
import time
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

# Compiled code is kept between runs, outside the checkout. The variables reach subprocesses too.
# Each worker has a folder of its own, or it could read what another has half written.
HOME = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
CACHE = HOME / "jaxpf-tests" / os.environ.get("PYTEST_XDIST_WORKER", "gw0")
CACHE_DAYS = 14
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

# Linux allows a process 65,530.
MAPS, MOST_MAPS, NUM_TESTS = Path("/proc/self/maps"), 30_000, itertools.count(1)

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    if not hasattr(session.config, "workerinput"):
        for entry in CACHE.parent.glob("*/*-cache"):
            if time.time() - entry.stat().st_mtime > CACHE_DAYS * 86_400:
                entry.unlink(missing_ok=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `sampled(n)`, all but n evenly spaced cases are long."""
    cases = collections.defaultdict(list)
    for item in items:
        if marker := item.get_closest_marker("sampled"):
            cases[item.function, *marker.args].append(item)
    for (_, num_kept), own in cases.items():
        kept = np.linspace(0, len(own) - 1, num_kept).round()
        for index in np.setdiff1d(range(len(own)), kept):
            own[int(index)].add_marker("long")


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Tests share what is compiled, until its many mappings would exhaust the process's."""
    yield
    if MAPS.exists():
        is_full = MAPS.read_bytes().count(b"\n") > MOST_MAPS
    else:
        is_full = next(NUM_TESTS) % 50 == 0
    if is_full:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="session")
def _hear_ctrl_c():
    """A shell starts a job in the background with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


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
