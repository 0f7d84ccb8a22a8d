"""Environments for the peers, made on first use. `JAXPF_PEERS` moves them from `.venv-peers`."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGES = {"jax": [f"{ROOT}[plot]", "cuthbert", "smcx", "pypomp"], "numpy1": ["particles"]}


def python(name):
    """The interpreter of an environment. Those for JAX and for NumPy 1 cannot be the same."""
    folder = Path(os.environ.get("JAXPF_PEERS", ROOT / ".venv-peers")) / name
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "--quiet", *PACKAGES[name]], check=True)
        (folder / "ready").touch()
    return folder / "bin/python"
