"""Two reviewers, what they exclude, and how long their decisions last."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.batch import small
from tests.batch.helpers import command

pytestmark = pytest.mark.slow

SITE, OTHER = small.SITES


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    home = tmp_path_factory.mktemp("team")
    run(home, "--method", "average", "--detect", bids=small.dataset(home / "bids"))
    return home


@pytest.fixture
def home(done, tmp_path):
    return shutil.copytree(done, tmp_path / "home")


def run(home, *words, bids=None, out="out", code=0):
    assert command(bids or home / "bids", home / out, "participant", *small.PLAIN, *words) == code
    return mc.read_derivatives(home / out)


def review(home, *rows, name="review", **same):
    """Write rows of site, channel, decision and perhaps onset."""
    table = pd.DataFrame([dict(zip(["site", "channel", "decision", "onset"], r)) for r in rows])
    small.write(home / f"{name}.tsv", table.assign(**same))
    return "--review", home / f"{name}.tsv"


def calls(found):
    return found.detections.set_index(["site", "channel"])


def codes(found):
    return set(found.notices["code"])


def test_a_dispute_follows_the_test_until_it_is_settled(home, capsys):
    run(home, *review(home, (SITE, "M3", "reject"), (SITE, "M5", "reject"), reviewer="Ada"))
    found = run(home, *review(home, (SITE, "M3", "accept"), reviewer="Ben"))
    assert f"{SITE} → M3 (reject by Ada, accept by Ben)" in capsys.readouterr().err
    own = calls(found).loc[SITE].loc[["M3", "M5"]]
    assert own[["responds", "disputed"]].to_numpy().tolist() == [[True, True], [False, False]]
    found = run(home, *review(home, (SITE, "M3", "reject")))
    assert "replaces accept by Ben" in capsys.readouterr().out
    assert not calls(found).loc[(SITE, "M3"), "responds"]
    # Giving an earlier file again does not open it, and both decisions are still there.
    found = run(home, *review(home, (SITE, "M3", "accept"), reviewer="ben"))
    assert "decisions_disputed" not in codes(found)
    kept = small.read(home / f"out/{small.RUN}_decisions.tsv").query("channel == 'M3'")
    assert kept["reviewer"].tolist() == ["Ada", "Ben", "n/a"]


def test_kappa_is_cohens(home):
    names = calls(mc.read_derivatives(home / "out")).loc[SITE].query("signal.notna()").index[:10]
    for who, accepted in (("Ada", range(5)), ("Ben", [0, 1, 2, 3, 8, 9])):
        rows = [(SITE, n, "accept" if k in accepted else "reject") for k, n in enumerate(names)]
        words = review(home, *rows, reviewer=who, blind=who == "Ada")
        assert command(home / "bids", home / "out", "participant", *words) == 0
    text = small.page(home / f"out/{small.RUN}_report.html")
    kappa = (0.7 - (0.5 * 0.6 + 0.5 * 0.4)) / (1 - 0.5)
    assert f"Ada and Ben All that both decided 10 0 7 {kappa:.2f}" in text
    assert "Ada and the test All that both decided 10 10" in text
    assert "Where reviewers still differ (3)" in text


@pytest.mark.parametrize("options", [[], ["--no-epochs", "--by", "stim_current"]])
def test_an_exclusion_equals_a_correction_of_the_dataset(home, options):
    options = ["--method", "average", "--detect", "--overwrite", *options]
    run(home, *options)
    onset, source = small.onsets_of(0)[2], shutil.copytree(home / "bids", home / "corrected")
    rows = [("", "", "exclude", onset + 0.004), ("h2-h1", "k1", "exclude", onset + 1.5)]
    table = mc.run_batch(home / "bids", home / "out", review=review(home, *rows)[1], report=False)
    assert table["status"].tolist() == ["done", "up to date"]
    found = run(home, *review(home, ("", "M7", "exclude")))
    events = small.read(path := source / f"{small.RUN}_events.tsv")
    events["electrodes_involved_onset"] = np.where(events.index == 3, "K1", "n/a")
    small.write(path, events.assign(status=np.where(events.index == 2, "bad", "good")))
    small.edit(source / f"{small.RUN}_channels.tsv", "name == 'M7'", status="bad")
    expected = run(home, *options, bids=source, out="expected")
    pd.testing.assert_frame_equal(found.detections, expected.detections)
    site = found.sites["site"][0]
    assert_allclose(found.read_epochs(site).get_data(), expected.read_epochs(site).get_data())
    assert found.sites.filter(like="n_excluded").to_numpy().tolist() == [[1, 1, 1], [0, 1, 0]]


def test_an_exclusion_is_counted_lasts_and_can_be_withdrawn(home, capsys):
    before, rows = (
        mc.read_derivatives(home / "out"),
        [(SITE, "K2", "exclude"), ("", "", "exclude", 3)],
    )
    words = review(home, *rows, ("", "", "exclude", 3.7), reviewer="Ada")
    assert command(home / "bids", home / "out", "participant", *words) == 0
    assert "line 4 (at 3.7 s) names no site, recorded contact and pulse" in capsys.readouterr().err
    said = "we excluded 1 trial, and a channel from all trials of a site 1 time (at 1 of the sites"
    assert said in small.page(home / f"out/{small.RUN}_report.html")
    with pytest.warns(RuntimeWarning, match="made anew after these tables were read"):
        before.read_epochs(SITE)
    assert run(home, "--method", "median", "--overwrite").sites["n_trials"].tolist() == [7, 8]
    cleared = [(*row[:2], "clear", *row[3:]) for row in rows]
    assert run(home, *review(home, *cleared, reviewer="Ben")).sites["n_trials"][0] == 7
    found = run(home, *review(home, *cleared, reviewer="Ada"), "--method", "average", "--overwrite")
    pd.testing.assert_frame_equal(found.detections, before.detections)
    assert "decisions_lost" not in codes(found)


def test_an_exclusion_whose_pulse_has_moved(home):
    run(home, *review(home, (SITE, "", "exclude", 3)))
    small.edit(home / f"bids/{small.RUN}_events.tsv", "onset == '3.0'", status="bad", onset="2.0")
    assert "exclusion_unmatched" in codes(run(home))


def test_a_small_change_leaves_a_decision_and_a_large_one_does_not(home):
    run(home, *review(home, (SITE, "M3", "reject"), (SITE, "K1", "accept")))
    found = run(home, *review(home, ("", "K3", "exclude")))
    assert calls(found)["decision"].count() == 2
    assert (
        calls(run(home, "--method", "laplacian", "--detect", "--overwrite"))["decision"]
        .isna()
        .all()
    )


@pytest.mark.parametrize("change", [{"decision": "clear"}, {"confirmed": "true"}])
def test_the_warning_for_a_pair_that_is_gone_can_be_ended(home, change):
    run(home, *review(home, (SITE, "M3", "reject"), reviewer="Ada"))
    assert "decisions_stale" in codes(run(home, "--method", "bipolar", "--detect", "--overwrite"))
    small.write(
        home / "x.tsv", small.read(home / f"out/{small.RUN}_decisions.tsv").assign(**change)
    )
    assert not {"decisions_stale", "decisions_lost"} & codes(run(home, "--review", home / "x.tsv"))
    back = run(home, "--method", "average", "--detect", "--overwrite")
    assert calls(back)["decision"].count() == ("confirmed" in change)


def test_the_file_of_another_recording_is_refused(home, capsys):
    table = small.read(home / f"out/{small.RUN}_detections.tsv").query("signal != 'n/a'")
    small.write(path := home / "x.tsv", table.assign(decision="accept"))
    signal = next((home / "bids").rglob("*.eeg"))
    # The same samples in another file are the same recording.
    signal.with_suffix(".vhdr").write_bytes(signal.with_suffix(".vhdr").read_bytes() + b"\n")
    run(home)
    assert calls(run(home, "--review", path))["decision"].count() == len(table)
    shutil.copy(next(small.dataset(home / "second", "02").rglob("*.eeg")), signal)
    run(home, "--method", "average", "--detect", out="theirs")
    assert not calls(run(home, "--review", path, out="theirs", code=2))["stale_decision"].count()
    assert "x.tsv has decisions on another recording" in capsys.readouterr().err


def test_in_python(home):
    found = mc.read_derivatives(home / "out")
    table = mc.detect_responses(found.read_epochs(SITE)).set_axis(range(100, 121))
    marks = calls(found).loc[SITE, "signal"]
    rows = pd.DataFrame({"site": "H2-H1", "channel": ["M3", "M5", "K1"], "reviewer": "Ada"})
    rows = rows.assign(decision="reject", signal=marks[["M3", "M5", "K2"]].array)
    _, path = review(home, (SITE, "M5", "accept"), (SITE, "M9", "accept"), reviewer="Ben")
    with pytest.warns(RuntimeWarning) as caught:
        reviewed = mc.apply_decisions(table, [rows, path])
    said = " ".join(str(item.message) for item in caught)
    assert all(part in said for part in ("reviewers differ", "stale", "M9) has an unknown channel"))
    assert "responds" not in table and reviewed.index.equals(table.index)
    own = reviewed.set_index("channel").loc[["M3", "M5", "K1"]]
    assert own["responds"].tolist() == [False, True, False]
    assert own["disputed"].tolist() == [False, True, False]
    assert own["stale_decision"].notna().tolist() == [False, False, True]
    undone = mc.apply_decisions(reviewed, rows[:1].assign(decision="clear"))
    assert undone["responds"].equals(undone["significant"])
    with pytest.warns(RuntimeWarning, match="excludes nothing here"):
        mc.apply_decisions(table, rows.assign(decision="exclude"))
    with pytest.raises(ValueError, match="need the columns site, channel and decision"):
        mc.apply_decisions(table, rows.drop(columns="site"))
    with pytest.raises(ValueError, match="twice"):
        mc.apply_decisions(pd.concat([table, table]), rows)


def test_no_row_is_dropped_in_silence(home, capsys):
    unnamed, excluded = review(home, (SITE, "M3", "reject"), name="old"), (SITE, "", "exclude", 3)
    run(home, *unnamed)
    run(home, "--method", "laplacian", "--detect", "--overwrite")
    kept = small.read(home / f"out/{small.RUN}_decisions.tsv")
    small.write(home / "x.tsv", kept.assign(confirmed="true"))
    assert "decisions_stale" in codes(run(home, "--review", home / "x.tsv"))
    assert "confirms a pair that has a new signal" in capsys.readouterr().err
    run(home, *review(home, (SITE, "M3", "accept"), reviewer="Ada"))
    run(home, *unnamed)
    assert "repeats a stale decision" in capsys.readouterr().err
    run(home, *review(home, excluded, reviewer="Ada"))
    assert f"Now excluded in sub-01_task-ccep: {SITE} at 3 s" in capsys.readouterr().out
    run(home, *review(home, (SITE, "", "clear", 3), ("", "K33", "clear"), reviewer="Ben"))
    assert capsys.readouterr().err.count("names no exclusion that this reviewer can withdraw") == 2
    table = small.read(home / f"out/{small.RUN}_detections.tsv")[:1]
    small.write(home / "x.tsv", table.assign(decision="exclude", onset="6"))
    run(home, "--review", home / "x.tsv", code=2)
    assert "onset is the response's" in capsys.readouterr().err


def test_a_stale_settlement_outlasts_the_reviewers(home):
    for who, word in (("Ada", "accept"), ("Ben", "reject"), ("", "reject")):
        run(home, *review(home, (SITE, "M3", word), reviewer=who))
    mark = calls(run(home, "--method", "laplacian", "--detect", "--overwrite"))["signal"][
        SITE, "M3"
    ]
    run(home, *review(home, (SITE, "M3", "clear"), reviewer="Ben"))
    found = run(home, *review(home, (SITE, "M3", "accept"), reviewer="Ada", signal=mark))
    assert "decisions_stale" in codes(found)
    found = run(home, "--method", "average", "--detect", "--overwrite")
    assert calls(found)["decision"][SITE, "M3"] == "reject"
    rows = pd.DataFrame({"site": SITE, "channel": ["M3", "M5"], "participant": ["01", "02"]})
    with pytest.raises(ValueError, match="does not say which it is"):
        mc.apply_decisions(
            found.detections.drop(columns="recording"), rows.assign(decision="clear")
        )


def test_bringing_a_channel_back_twice_leaves_its_call(home):
    known = mc.read_derivatives(home / "out").detections["recording_id"][0]
    run(home, *review(home, (SITE, "M3", "reject"), reviewer="Ada"))
    run(home, *review(home, (SITE, "M3", "exclude"), reviewer="Ada"))
    words = review(home, (SITE, "M3", "clear"), reviewer="Ada", recording_id=known)
    run(home, *words)
    assert calls(run(home, *words))["decision"][SITE, "M3"] == "reject"
