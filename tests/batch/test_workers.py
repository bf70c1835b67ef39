"""Several processes, a cluster, and their loss."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import psutil
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.batch.helpers import FLAGS, QUICK, assert_same_results, simulate
from tests.writers import write_run


@pytest.fixture(scope="module")
def many_sites(tmp_path_factory):
    root = tmp_path_factory.mktemp("many")
    simulate(root / "bids", "01", sites=24)
    mc.run_batch(root / "bids", root / "serial", verbose="error", **QUICK)
    return root / "bids", root / "serial"


def wait_for_a_site(out, sign="sub-*/ieeg/*_epo.fif"):
    deadline = time.monotonic() + 120
    while not list(out.glob(sign)) and time.monotonic() < deadline:
        time.sleep(0.01)


@pytest.mark.slow
def test_killed_and_restarted(many_sites, out):
    process = subprocess.Popen(
        [sys.executable, "-m", "mne_carla", many_sites[0], out, "participant", *FLAGS]
    )
    wait_for_a_site(out)
    time.sleep(0.4)
    process.kill()
    process.wait()
    assert set(mc.run_batch(many_sites[0], out, **QUICK)["status"]) == {"done", "up to date"}
    assert_same_results(out, many_sites[1])


@pytest.mark.slow
def test_parallel_equals_serial(many_sites, out):
    mc.run_batch(many_sites[0], out, n_jobs=2, **QUICK)
    assert_same_results(out, many_sites[1])


def start(words):
    """Start a process that Ctrl-C reaches, which one that was started in the background ignores."""
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    return psutil.Popen(words, preexec_fn=heed, **options)


def two_jobs(bids, out, *flags):
    """Start the command, and give it with its workers once they are at work."""
    words = [sys.executable, "-m", "mne_carla", bids, out, "participant", "--n-jobs", "2", *flags]
    process = start(words)
    wait_for_a_site(out, ".work/*/site_*.fit.json")
    return process, process.children()


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux only")


@on_linux
@pytest.mark.slow
def test_the_commands_workers_are_copies_of_it_and_equal_serial(many_sites, out):
    process, workers = two_jobs(many_sites[0], out, *FLAGS)
    assert [worker.cmdline() for worker in workers] == [process.cmdline()] * 2
    process.communicate(timeout=120)
    assert process.returncode == 0
    assert_same_results(out, many_sites[1])


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize(
    ("end", "code", "message"),
    [
        (lambda process, _: os.killpg(process.pid, signal.SIGINT), 130, "goes on from here"),
        (lambda process, _: process.kill(), -signal.SIGKILL, ""),
        (lambda _, workers: workers[0].kill(), 2, "with fewer jobs"),
    ],
    ids=["Ctrl-C", "command killed", "worker killed"],
)
def test_no_worker_outlives_the_command(many_sites, out, end, code, message):
    process, workers = two_jobs(many_sites[0], out, *FLAGS)
    end(process, workers)
    errors = process.communicate(timeout=30)[1]  # a worker that lived on would keep this open
    assert (process.returncode, message in errors, "Traceback" in errors) == (code, True, False)
    assert code < 0 or not list(out.rglob(".partial-*"))
    assert set(mc.run_batch(many_sites[0], out, **QUICK)["status"]) == {"done", "up to date"}
    assert_same_results(out, many_sites[1])


@pytest.mark.slow
@pytest.mark.parametrize("end", [signal.SIGKILL, signal.SIGINT])
def test_a_users_program_is_not_forked_and_leaves_no_worker(many_sites, out, end):
    script = f"import sys, mne_carla; mne_carla.run_batch(*sys.argv[1:], n_jobs=2, **{QUICK})"
    process = start([sys.executable, "-c", script, many_sites[0], out])
    wait_for_a_site(out)
    children = process.children(recursive=True)
    assert len(children) >= 2 and process.cmdline() not in [child.cmdline() for child in children]
    process.send_signal(end)
    process.communicate(timeout=30)  # a worker that lived on would keep this open
    assert 0 < len(list(out.glob("sub-*/ieeg/*_epo.fif"))) < 24
    assert end == signal.SIGKILL or not list(out.rglob(".partial-*"))
    mc.run_batch(many_sites[0], out, **QUICK)
    assert_same_results(out, many_sites[1])


@pytest.mark.slow
@pytest.mark.parametrize("lose_a_worker", [False, True])
def test_dask_equals_serial(many_sites, out, lose_a_worker):
    from distributed import LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        at_loss = []

        def kill():
            wait_for_a_site(out)
            os.kill(cluster.workers[0].pid, signal.SIGKILL)
            at_loss.append(len(list(out.glob("sub-*/ieeg/*_epo.fif"))))

        killer = threading.Thread(target=kill if lose_a_worker else None)
        killer.start()
        outcomes = mc.run_batch(many_sites[0], out, scheduler=cluster.scheduler_address, **QUICK)
        killer.join()
    assert set(outcomes["status"]) == {"done"}
    assert not lose_a_worker or 0 < at_loss[0] < 24
    assert_same_results(out, many_sites[1])


@pytest.mark.slow
def test_no_workers_and_then_no_scheduler(many_sites, out):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **local) as cluster:
        words = [many_sites[0], out, "participant", "--scheduler", cluster.scheduler_address]
        process = subprocess.Popen(
            [sys.executable, "-u", "-m", "mne_carla", *words, *FLAGS],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        notice = process.stdout.readline()
    errors = process.communicate(timeout=120)[1]
    assert "has no workers. Waiting" in notice
    assert (process.returncode, "was lost" in errors, "Traceback" in errors) == (2, True, False), (
        errors
    )


@pytest.mark.slow
def test_a_damaged_block_fails_only_its_site(tmp_path):
    path, _ = write_run(tmp_path / "bids", ".mefd", unit=b"uV")
    options = {"method": "average", "report": False, "interpolate": (0, 0.01), "highpass": 5}
    mc.run_batch(tmp_path / "bids", tmp_path / "a", **options)
    expected = mc.read_ccep_bids(path, interpolate=(0, 0.01), highpass=5)["B5-B6"].load_data()
    found = mc.read_derivatives(tmp_path / "a").read_epochs("B5-B6")
    assert_allclose(found.get_data(), expected.apply_reference("average").get_data(), atol=1e-10)

    (file,) = path.rglob("A3-*.tdat")
    content = bytearray(file.read_bytes())
    place = 1024 + (len(content) - 1024) * 55 // 80
    content[place : place + 20] = bytes(20)
    file.write_bytes(content)
    done = mc.run_batch(tmp_path / "bids", tmp_path / "b", **options)
    assert done["status"].tolist() == ["done", "failed"] and "A3 is damaged" in done["error"][1]
