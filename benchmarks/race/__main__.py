"""`python -m benchmarks.race` installs the peers, and runs the race among them."""

import subprocess
import sys

from benchmarks import environments

environments.python("numpy1")
command = [environments.python("jax"), "-m", "benchmarks.race.run", *sys.argv[1:]]
sys.exit(subprocess.run(command, cwd=environments.ROOT).returncode)
