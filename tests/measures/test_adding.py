"""A new measure is one file and one entry in the registry."""

import inspect
import json
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.measures import MEASURES
from tests.batch.helpers import FIRST, FLAGS, QUICK, change, command, stamps, validator_errors
from tests.measures.spread import Spread


@pytest.fixture
def registered():
    MEASURES.append(Spread)
    yield
    MEASURES.remove(Spread)


def assert_measured(out, start):
    found = mc.read_derivatives(out)
    assert list(found.spreads) == ["participant", "recording", "site", "channel", "spread"]
    for site, evoked in found.read_evokeds(FIRST).items():
        rows = found.spreads.set_index(["recording", "site"]).sort_index().loc[FIRST, site]
        signals = evoked.get_data(list(rows["channel"]))[:, evoked.times >= start]
        assert len(rows) == 26
        assert_allclose(rows["spread"], np.ptp(signals, axis=1), rtol=1e-5)
    sidecar = json.loads((out / "sub-01" / "ieeg" / f"{FIRST}_spreads.json").read_text())
    assert (sidecar["spread"]["Units"], sidecar["Spread"]) == ("V", {"SpreadStart": start})
    page = (out / "sub-01" / "ieeg" / f"{FIRST}_report.html").read_text()
    assert f'alt="The spread from {start} s on."' in page


@pytest.mark.slow
@pytest.mark.usefixtures("registered")
def test_it_gets_its_flags_table_reader_resume_and_section(bids, out, capsys):
    def run(*flags):
        assert command(bids, out, "participant", "--participant-label", "01", *flags) == 0
        return capsys.readouterr().out

    with pytest.raises(SystemExit):
        command("--help")
    assert "--spread-start S" in capsys.readouterr().out
    assert command(bids, out, "participant", "--spread-start", 0.1) == 2
    assert "--spread-start needs --spread" in capsys.readouterr().err
    assert "2 done" in run("--spread")
    assert_measured(out, 0.01)
    assert "2 up to date" in run("--spread")
    assert "2 done" in run("--spread", "--spread-start", 0.102)
    assert_measured(out, 0.102)
    change(bids)
    assert "2 done" in run()  # it is kept, with its option
    assert_measured(out, 0.102)
    assert command(bids, out, "group", "--no-report") == 0


@pytest.mark.slow
@pytest.mark.usefixtures("registered")
def test_on_a_cluster(bids, out):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        words = bids, out, "participant", "--scheduler", cluster.scheduler_address
        assert command(*words, "--spread", "--spread-start", 0.102) == 0
    assert_measured(out, 0.102)
    assert validator_errors(out) == []


def test_run_batch_has_the_keywords_of_every_measure():
    keywords = inspect.signature(mc.run_batch).parameters
    for kind in [kind for kind in MEASURES if not kind.always]:
        assert keywords[kind.name].default is (False if kind.help else None)
        assert all(keywords[item.name].default == item.default for item in fields(kind))


def test_no_two_measures_share_a_name_or_a_column():
    names = ["fit", "epochs", "error", "mean", "page", *(kind.name for kind in MEASURES)]
    columns = [(t, key) for kind in MEASURES for t, own in kind.tables.items() for key in own]
    for items in (names, [kind.title for kind in MEASURES], columns):
        assert len(set(items)) == len(items)


@pytest.mark.usefixtures("registered")
def test_a_column_that_was_not_declared(bids, out, capsys, monkeypatch):
    monkeypatch.setattr(Spread, "tables", {"spreads": {}})
    assert command(bids, out, "participant", "--spread", *FLAGS) == 1
    assert "not declared ['spread'] of spreads" in capsys.readouterr().err


def changed(out, before):
    """Name the files that were written since, by their ends."""
    paths = [path for path, stamp in stamps(out).items() if before.get(path) != stamp]
    return {p.name.split(".", 1)[1] if ".work" in p.parts else p.name.split("_")[-1] for p in paths}


@pytest.mark.parametrize("method", ["carla", "bipolar"])
@pytest.mark.slow
def test_a_later_measure_or_option_redoes_nothing_else(bids, out, tmp_path, method, monkeypatch):
    options = {"participant_label": "01", "method": method, "continuous": True}
    mc.run_batch(bids, tmp_path / "at once", crp=True, detect=True, min_amplitude=5e-5, **options)
    mc.run_batch(bids, out, **options)
    monkeypatch.setattr(mc.CARLA, "choose", None)
    gathered = {f"{name}.{kind}" for name in ("sites", "sitechannels") for kind in ("tsv", "json")}
    gathered |= {"notices.tsv", "notices.json", "record.json", "report.html"}
    detected = {"detect.json", "detections.tsv", "detections.json"}
    for more, expected in [
        ({"crp": True}, {"crp.json"}),
        ({"detect": True}, detected),
        ({"detect": True, "min_amplitude": 5e-5}, detected),
    ]:
        before = stamps(out)
        assert set(mc.run_batch(bids, out, **options, **more)["status"]) == {"done"}
        assert changed(out, before) - {"lock"} == gathered | expected
    later, at_once = mc.read_derivatives(out), mc.read_derivatives(tmp_path / "at once")
    pd.testing.assert_frame_equal(later.sites, at_once.sites, check_exact=True)
    pd.testing.assert_frame_equal(later.detections, at_once.detections, check_exact=True)
    # CRP was given the stored epochs, of 32 bits.
    pd.testing.assert_frame_equal(later.channels, at_once.channels, rtol=1e-4, atol=1e-12)


def test_a_random_fit_that_is_not_saved_is_redone_with_all_that_it_made(bids, out):
    class Lottery(mc.BaseReference):
        def __init__(self, random_state=None):
            self.random_state = random_state

        def learn(self, inst):
            self.gain_ = np.random.default_rng(self.state_.seed).uniform(2, 100)

        def make_operator(self, context):
            return lambda signals: self.gain_ * (signals - signals[context.usable].mean(axis=0))

    options = {"participant_label": "01", "method": Lottery(), "report": False}
    mc.run_batch(bids, out, **options)
    mc.run_batch(bids, out, detect=True, **options)
    found = mc.read_derivatives(out)
    epochs = found.read_epochs("B1-B2")
    stored = found.detections.query("site == 'B1-B2'")["n1_amplitude"]
    assert_allclose(stored, mc.detect_responses(epochs)["n1_amplitude"], rtol=1e-3)
    assert_allclose(found.read_evokeds()["B1-B2"].data[0], epochs.average().data[0], atol=1e-7)


def test_a_measure_that_fails_later_leaves_the_results(bids, out, monkeypatch):
    mc.run_batch(bids, out, participant_label="01", **QUICK)
    before = mc.read_derivatives(out)
    monkeypatch.setattr("mne_carla.measures.crp._compute.crp_table", lambda *_: 1 / 0)
    assert command(bids, out, "participant", "--participant-label", "01", "--crp", *FLAGS) == 1
    after = mc.read_derivatives(out)
    pd.testing.assert_frame_equal(after.sites, before.sites)
    assert len(after.read_epochs("A1-A2")) == 8


@pytest.mark.slow
def test_the_group_needs_one_value_of_an_option(bids, out):
    for label, smallest in [("01", 0), ("02", 2e-5)]:
        mc.run_batch(
            bids, out, participant_label=label, detect=True, min_amplitude=smallest, **QUICK
        )
    with pytest.raises(ValueError, match=r"different --min-amplitude.*again with --detect"):
        mc.run_group(out)
