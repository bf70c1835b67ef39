"""Run every benchmark once in its small form, and fail if one does."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from joblib import cpu_count

from tests.benchmarks import SMALL

ONE_CORE = dict.fromkeys([SMALL, "LOKY_MAX_CPU_COUNT", "OMP_NUM_THREADS"], "1")
MAX_SECONDS = 600


def passes(name):
    """Run a benchmark, and end it and all that it started, so that none can hold up the rest."""
    start, command = time.perf_counter(), [sys.executable, "-m", f"tests.benchmarks.{name}"]
    # A pipe would stay open for as long as any process that inherited it.
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            command, env=os.environ | ONE_CORE, stdout=log, stderr=log, start_new_session=True
        )
        with suppress(subprocess.TimeoutExpired):
            process.wait(MAX_SECONDS)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        failed = process.wait()
        log.seek(0)
        outcome = f"FAILED with status {failed}\n{log.read()[-3000:]}" if failed else "ran"
    print(f"{name}: {time.perf_counter() - start:.0f} s, {outcome}", flush=True)
    return not failed


if __name__ == "__main__":
    names = sys.argv[1:] or sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
    with ThreadPoolExecutor(cpu_count()) as pool:
        sys.exit(not all(list(pool.map(passes, names))))
