"""Run every benchmark once in its small form, and fail if one does."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from joblib import cpu_count

from tests.benchmarks import SMALL

ONE_CORE = dict.fromkeys([SMALL, "LOKY_MAX_CPU_COUNT", "OMP_NUM_THREADS"], "1")


def passes(name):
    start, command = time.perf_counter(), [sys.executable, "-m", f"tests.benchmarks.{name}"]
    done = subprocess.run(command, env=os.environ | ONE_CORE, capture_output=True, text=True)
    failure = f"FAILED\n{done.stderr[-3000:]}" if done.returncode else "ran"
    print(f"{name}: {time.perf_counter() - start:.0f} s, {failure}", flush=True)
    return not done.returncode


if __name__ == "__main__":
    names = sys.argv[1:] or sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
    with ThreadPoolExecutor(cpu_count()) as pool:
        sys.exit(not all(list(pool.map(passes, names))))
