"""The command's share of the machine, and its progress bar."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import pytest

from mne_carla.batch import _workers

GB = 10**9
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/", {}, 16),
        ("0::/", {"memory.max": "max", "memory.current": GB, "memory.stat": ""}, 16),
        # A cluster's limit is on the job, above this step. Cached files count as free.
        (
            "0::/job/step",
            {
                "job/memory.max": 5 * GB,
                "job/memory.current": 4 * GB,
                "job/memory.stat": f"anon 1\ninactive_file {3 * GB}",
                "job/step/memory.max": "max",
            },
            3,
        ),
        # In a container, its own group is mounted as the root.
        (
            "4:cpu,memory:/docker/a:b",
            {
                "memory/memory.limit_in_bytes": GB,
                "memory/memory.usage_in_bytes": GB // 2,
                "memory/memory.stat": "total_inactive_file 0",
            },
            1,
        ),
    ],
)
def test_jobs_follow_the_memory_that_is_allowed(tmp_path, monkeypatch, own, files, expected):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(_workers, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_workers, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_workers, "allowed_threads", lambda: 16)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=64 * GB))
    assert _workers.jobs_that_fit(GB // 5) == expected


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("n_cores", [1, 2])
def test_jobs_follow_the_affinity(dataset, out, n_cores):
    if len(cores := sorted(os.sched_getaffinity(0))[:n_cores]) < n_cores:
        pytest.skip("needs two cores")
    script = (
        f"import os; os.sched_setaffinity(0, {cores});"
        "os.register_at_fork(after_in_parent=lambda: print('forked', flush=True));"
        "from mne_carla.cli._main import main; main()"
    )
    words = [dataset, out, "participant", "--participant-label", "01", "--no-report"]
    free = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    done = subprocess.run(
        [sys.executable, "-c", script, *words], capture_output=True, text=True, env=free
    )
    assert "2 done" in done.stdout
    assert ("forked" in done.stdout) == (n_cores > 1)
    assert done.stderr == ""  # no bar, since that is no terminal


@on_linux
@pytest.mark.slow
def test_one_bar_in_a_terminal(tmp_path):
    import pty
    import termios

    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 48))
    words = [sys.executable, "-m", "mne_carla", "demo", tmp_path]
    with subprocess.Popen(words, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # at the end of the output
            while True:
                shown += os.read(screen, 4096)
    os.close(screen)
    assert process.returncode == 0
    frames = re.findall(r"\r *(\d+) %, (\S+) left \|[^|]*\| ([A-Z][a-z -]*[a-z])", shown.decode())
    shares, left, steps = zip(*frames)
    assert {"Finding pulses", "Re-referencing", "Gathering"} <= set(steps)
    assert list(map(int, shares)) == sorted(map(int, shares))
    assert re.fullmatch(r"\d\d:\d\d", left[-1])
    # What stays on the screen is the messages, each on a line of its own.
    lines = [line.rpartition("\r")[2] for line in shown.decode().split("\r\n")]
    assert not [line for line in lines if "%" in line]
    assert "Sites: 4 done" in lines
