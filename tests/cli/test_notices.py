"""What the command finds out is kept until it is settled, and every page tells it."""

import json
import re
from unittest import mock

import numpy as np
import pytest

import mne_carla as mc
from tests.batch import small
from tests.batch.helpers import command, stamps, validator_errors
from tests.batch.small import PLAIN, RUN, edit, page

AVERAGE = [*PLAIN, "--method", "average", "--no-detect"]
GREEN = "No check found a fault"


def notices(out, *codes):
    table = mc.read_derivatives(out / "derivatives").notices
    return table[table["code"].isin(codes)] if codes else table


@pytest.mark.slow
def test_a_wrong_note_from_the_export_to_the_group_report(tmp_path, out, capsys):
    path = small.export(tmp_path, noted=["H1-H2", "K2-K3"], name="Quimby")
    words = path, out, "--n-jobs", 1, "--no-detect", "--by", "stim_current"
    report, group = out / f"derivatives/{RUN}_report.html", out / "derivatives/group_report.html"
    told = "K2-K3, 2 mA at 18 s looks like K6-K7. Correct their site"
    for again in (words, (out / "bids", out / "derivatives", "participant")):
        assert command(*again) == 0
        printed = capsys.readouterr()
        assert "looks like K6-K7" in printed.err and str(report) in printed.out
    row = notices(out, "note_misfit").iloc[0]
    assert row[["level", "site", "onset", "duration"]].tolist() == [
        "check",
        "K2-K3/0.002",
        18,
        10.5,
    ]
    assert "K6-K7" in mc.read_derivatives(out / "derivatives").sites["warnings"][1]
    summary, _, site = page(report).partition("Sites: 2.")
    assert told in summary and told in site and GREEN not in summary
    assert "/0.002" not in page(report)
    (place,) = set(re.findall(r'href="#([^"]+)">K2-K3, 2 mA</a> at 18', report.read_text("utf-8")))
    assert f'id="{place}"' in report.read_text("utf-8")
    marked = (figure := next(out.rglob("*_pulses.png"))).read_bytes()

    assert command(out / "bids", out / "derivatives", "group") == 0
    assert told in page(group) and "/0.002" not in page(group)
    assert f'_report.html#{place}">K2-K3, 2 mA' in group.read_text("utf-8")
    assert "note_misfit" in set(small.read(group.with_name("group_notices.tsv"))["code"])
    assert validator_errors(out / "bids") == validator_errors(out / "derivatives") == []
    assert [path for path in stamps(out) if b"Quimby" in path.read_bytes()] == []

    edit(out / f"bids/{RUN}_events.tsv", "index >= 8", electrical_stimulation_site="K6-K7")
    assert command(path, out) == 0
    assert not group.exists() and figure.read_bytes() != marked
    assert command(out / "bids", out / "derivatives", "group") == 0
    assert "K2-K3" not in page(report) + page(group)


@pytest.mark.parametrize(
    ("where", "cells", "sites"),
    [
        ("index >= 8", {"site_source": "checked"}, []),
        ("index >= 8", {"status": "bad"}, []),
        ("index == 9", {"status": "bad"}, ["K2-K3"]),
        ("index >= 9", {"site_source": "checked"}, ["K2-K3"]),
        ("index >= 8", {"electrical_stimulation_current": "0.005"}, ["K2-K3"]),
        ("index >= 8", {"electrical_stimulation_site": "K4-K5"}, ["K4-K5"]),
    ],
)
@pytest.mark.slow
def test_only_what_settles_a_doubt_ends_it(tmp_path, out, where, cells, sites):
    assert command("convert", small.export(tmp_path, noted=["H1-H2", "K2-K3"]), out / "bids") == 0
    edit(out / f"bids/{RUN}_events.tsv", where, **cells)
    assert command(out / "bids", out / "derivatives", "participant", *AVERAGE) == 0
    assert list(notices(out, "note_misfit")["site"]) == sites


@pytest.mark.slow
def test_notes_are_told_without_their_words_until_the_events_answer_them(tmp_path, out, capsys):
    notes = [(6.2, "Quimby has a seizure"), (15.2, "M1-M2 4 mA"), (30.5, "stim Quimby's thalamus")]
    notes += [(29.5, "H1-H2 5 mA")]  # a site that has other pulses
    path = small.export(tmp_path, notes=notes)
    assert command(path, out, *AVERAGE) == 0
    assert "Quimby's thalamus" in capsys.readouterr().err
    assert [file for file in stamps(out) if b"Quimby" in file.read_bytes()] == []
    found = notices(out, "note_of_seizure", "note_without_pulses", "note_unread")
    assert sorted(found["onset"]) == [6.2, 15.2, 29.5, 30.5]
    events = small.read(table := out / f"bids/{RUN}_events.tsv")
    events.loc[99] = events.loc[0].to_dict() | {
        "onset": "15.9",
        "electrical_stimulation_site": "M1-M2",
    }
    events.loc[100] = dict.fromkeys(events, "n/a") | {
        "onset": "6",
        "duration": "1",
        "trial_type": "seizure",
    }
    small.write(table, events)
    assert command(path, out, *AVERAGE) == 0
    assert sorted(notices(out, *found["code"])["onset"]) == [29.5, 30.5]


@pytest.mark.slow
def test_mirrored_positions_last_until_their_signs_are_right(tmp_path, out, monkeypatch):
    names = [f"{lead}{k}" for lead in ("RH", "RK", "RM") for k in range(1, 8)]
    monkeypatch.setattr(small, "NAMES", names)
    path = small.export(tmp_path, sites=["RH1-RH2"])
    table = small.positions(tmp_path / "Quimby.tsv", shift=-60)
    for more in (["--electrodes", table], []):
        assert command(path, out, *AVERAGE, *more) == 0
        assert len(notices(out, "positions_mirrored")) == 1
    assert [file for file in stamps(out) if b"Quimby" in file.read_bytes()] == []
    stored = small.read(table := out / "bids/sub-01/ieeg/sub-01_electrodes.tsv")
    small.write(table, stored.assign(x=-stored["x"].astype(float)))
    assert command(path, out, *AVERAGE) == 0
    assert notices(out, "positions_mirrored").empty


@pytest.mark.slow
def test_a_check_lasts_while_the_notice_says_the_same(out):
    bids, results = small.dataset(out / "bids"), out / "derivatives"
    (sidecar := bids / f"{RUN}_ieeg.json").write_text('{"SamplingFrequency": 999}')
    words, table = (
        (bids, results, "participant", "--method", "auto"),
        results / f"{RUN}_notices.tsv",
    )
    assert command(*words) == 0
    assert list(notices(out)["code"]) == ["rate_differs"]
    small.read(table).assign(level="Checked").to_csv(table, sep=";", encoding="utf-16")
    for more in ([], ["--overwrite", "--tmax", 0.8]):
        assert command(*words, *more) == 0
        assert list(notices(out)["level"]) == ["checked"]
        assert "has been marked as checked" in page(results / f"{RUN}_report.html")
    sidecar.write_text('{"SamplingFrequency": 500}')
    assert command(*words) == 0
    assert list(notices(out)["level"]) == ["check"]
    sidecar.write_text("{}")
    assert command(*words) == 0
    assert notices(out).empty and GREEN in page(results / f"{RUN}_report.html")


@pytest.mark.slow
def test_the_summary_counts_what_the_tables_have(out):
    bids, results = small.dataset(out / "bids"), out / "derivatives"
    assert command(bids, results, "participant", "--method", "auto", "--site", "K7-K6") == 0
    text = page(results / f"{RUN}_report.html")
    assert "no result yet: H1-H2" in text and "Sites: 1." in text and GREEN not in text


@pytest.mark.slow
def test_the_group_report_claims_of_each_run_what_it_had(out, capsys):
    bids, results = small.dataset(out / "bids"), out / "derivatives"
    for subject in ("02", "03"):
        small.dataset(bids, subject)
    for path in bids.rglob("*_events.tsv"):
        edit(path, "index % 8 > 4", status="bad")  # too few trials for the test
    next(bids.glob("sub-03/ieeg/*.eeg")).write_bytes(b"cut")
    assert command(bids, results, "participant", *AVERAGE, "--min-rms", 7e-6, "--tmax", 0.25) == 1
    assert command(bids, results, "participant", *PLAIN, "--participant-label", "02", "--crp") == 0
    capsys.readouterr()
    assert command(bids, results, "group") == 0
    assert "Sites: 4, of which 0 failed. Contaminated: none could" in capsys.readouterr().out
    text = page(results / "group_report.html")
    assert "01 1 0 2 0 none tested" in text and "03 1 1 0 0 none tested" in text
    assert "sub-03_task-ccep ✗ The run failed" in text and "at least 7 µV" in text
    assert re.search(
        r"In 1 of 2 runs \(sub-02_task-ccep\): Each response's duration.*9 to 250 ms", text
    )


def test_a_failure_keeps_its_traceback(out, monkeypatch, capsys):
    bids = small.dataset(out / "bids", sites=small.SITES[:1])
    monkeypatch.setattr("mne_carla.measures.crp._compute.crp_table", lambda *_: np.zeros(1)[2])
    for debug in ([], ["--debug"]):
        assert command(bids, out / "derivatives", "participant", *AVERAGE, "--crp", *debug) == 1
        assert (", in compute" in capsys.readouterr().err) == bool(debug)
        assert command(bids / "nowhere", out, "participant", *debug) == 2
        assert ("Traceback" in capsys.readouterr().err) == bool(debug)
    record = (out / f"derivatives/{RUN}_record.json").read_text()
    reason, lines = json.loads(record)["Failures"]["H1-H2"]
    assert reason.startswith("IndexError") and any("in compute" in line for line in lines)
    assert 'File \\"/' not in record
    assert list(notices(out)["code"]) == ["no_site_finished", "site_failed"]


@pytest.mark.parametrize("flags", [["--continuous", "--detect"], ["--trains"]])
@pytest.mark.slow
def test_a_signal_files_own_words_reach_no_output(tmp_path, out, flags):
    bids = small.dataset(tmp_path / "bids")
    marks = [(4.6, "BAD Quimby moved"), (9.2, "bad_quimby"), (16.1, "EDGE Quimby"), (20, "Quimby")]
    for path in bids.rglob("*_ieeg.[ve]*"):
        path.unlink()
    small.export(bids / "sub-01/ieeg", notes=marks, name="sub-01_task-ccep_ieeg")
    assert command(bids, out, "participant", "--method", "average", *flags) == ("--trains" in flags)
    assert [path.name for path in stamps(out) if b"uimby" in path.read_bytes()] == []
    if "--trains" not in flags:
        assert list(mc.read_derivatives(out).sites["n_trials"]) == [6, 8]


@pytest.mark.slow
def test_a_seizure_row_answers_only_the_note_that_it_covers(tmp_path, out):
    path = small.export(tmp_path, notes=[(5, "seizure"), (22, "second seizure")])
    assert command("convert", path, out / "bids") == 0
    events = small.read(table := out / f"bids/{RUN}_events.tsv")
    events.loc[99] = "n/a"
    events.loc[99, ["onset", "duration", "trial_type"]] = "4", "1.5", "seizure"
    small.write(table, events)
    assert command(path, out, *AVERAGE) == 0
    assert list(notices(out, "note_of_seizure")["onset"]) == [22]


@pytest.mark.parametrize(
    ("noted", "rows", "count"),
    [(None, slice(8), 1), (None, slice(15), 1), (None, slice(1, 16), 0), ("K2-K3", slice(8), 0)],
)
@pytest.mark.slow
def test_a_table_of_events_that_has_lost_its_end(tmp_path, out, noted, rows, count):
    path = small.export(tmp_path, noted=noted and ["H1-H2", noted])
    assert command("convert", path, out / "bids") == 0
    small.write(table := out / f"bids/{RUN}_events.tsv", small.read(table)[rows])
    assert command(path, out, *AVERAGE) == 0
    assert len(notices(out, "events_end_early", "note_misfit")) == count


@pytest.mark.parametrize("sidecar", ["*_ieeg.json", "*_coordsystem.json"])
@pytest.mark.slow
def test_deleting_a_sidecar_ends_no_notice(tmp_path, out, monkeypatch, sidecar):
    monkeypatch.setattr(small, "NAMES", [f"R{name}" for name in small.NAMES])
    path = small.export(tmp_path, sites=["RH1-RH2", "RK6-RK7"], noted=["RH1-RH2", "RK2-RK3"])
    table = small.positions(tmp_path / "contacts.tsv", shift=-60)
    assert command("convert", path, out / "bids", "--electrodes", table) == 0
    next(out.rglob(sidecar)).unlink()
    assert command(out / "bids", out / "derivatives", "participant", *AVERAGE) == 0
    assert {"note_misfit", "positions_mirrored"} <= set(notices(out)["code"])


@pytest.mark.slow
def test_the_conversion_does_not_repeat_what_was_checked(tmp_path, out, capsys):
    words = small.export(tmp_path, notes=[(5, "seizure")]), out, "--n-jobs", 1, "--no-detect"
    assert command(*words, "--site", "H1-H2") == 0
    assert "mention a seizure" in capsys.readouterr().err
    text = page(out / f"derivatives/{RUN}_report.html")
    assert "8 pulses at 1 site are used, and others are left out (8 at sites without" in text
    edit(out / f"derivatives/{RUN}_notices.tsv", "code == 'note_of_seizure'", level="checked")
    assert command(*words, "--site", "H1-H2") == 0
    assert "seizure" not in "".join(capsys.readouterr())


@pytest.mark.parametrize("change", ["convert", "Python", "broken table"])
@pytest.mark.slow
def test_no_report_outlives_the_conversion_that_it_approved(tmp_path, out, capsys, change):
    path = small.export(tmp_path)
    assert command(path, out, "--n-jobs", 1, "--no-detect") == 0
    assert command(out / "bids", out / "derivatives", "group") == 0
    assert command("convert", path, out / "bids") == 0
    assert command("convert", small.export(tmp_path, current=5, name="b"), out / "other") == 0
    assert len(list(out.rglob("*_report.html"))) == 2
    if change == "convert":
        assert command("convert", path.with_stem("b"), out / "bids", "--overwrite") == 0
    elif change == "Python":
        with pytest.warns(RuntimeWarning, match="out of date"):
            mc.convert_recording(path.with_stem("b"), out / "bids", overwrite=True)
    else:
        edit(out / f"bids/{RUN}_events.tsv", "index == 2", onset="soon")
        assert command(path, out) == 2
    assert change == "Python" or "out of date" in capsys.readouterr().err
    assert not list(out.rglob("*_report.html"))
    with pytest.warns(RuntimeWarning, match="sub-01_task-ccep have changed"):
        mc.read_derivatives(out / "derivatives")


@pytest.mark.slow
def test_inputs_that_are_left_out_are_named(tmp_path, out, capsys):
    path, notes = small.export(tmp_path), tmp_path / "notes.tsv"
    small.write(notes, {"time": [16.0], "note": ["a remark"]})
    assert command("convert", path, out, "--notes", notes) == 0
    typed = small.read(table := out / "sub-01/ieeg/sub-01_electrodes.tsv").assign(tissue="white")
    small.write(table, typed)
    contacts = small.positions(tmp_path / "contacts.tsv")
    assert command("convert", path, out, "--notes", notes, "--electrodes", contacts) == 0
    assert "keeps what it has" not in capsys.readouterr().out
    (copy,) = out.glob("sourcedata/replaced/*_electrodes.tsv*")
    assert small.read(copy).equals(typed)
    path = path.rename(path.with_stem("renamed"))
    path.with_suffix(".pdf").write_bytes(b"a letter")
    assert command("convert", path, out) == 0
    assert "keeps what it has from --notes, --electrodes." in capsys.readouterr().out


@pytest.mark.slow
def test_options_that_go_back_to_their_defaults_are_named(out, capsys):
    words = small.dataset(out / "bids"), out / "derivatives", "participant", *PLAIN, "--detect"
    assert command(*words, "--min-amplitude", 2e-5, "--no-epochs") == 0
    assert "no longer" not in capsys.readouterr().out
    assert command(*words) == 0
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "no longer used" in line]
    assert line.endswith("sub-01_task-ccep: --min-amplitude 0.00002 --no-epochs")


@pytest.mark.parametrize("kept", [0, 1])
@pytest.mark.slow
def test_lost_decisions_are_told_until_they_are_given_again(out, kept):
    words = small.dataset(out / "bids"), out / "derivatives", "participant", *PLAIN, "--detect"
    rows = {"site": "H1-H2", "channel": ["M3", "K1"], "decision": ["reject", "accept"]}
    small.write(review := out / "review.tsv", rows)
    assert command(*words, "--review", review) == 0
    decisions = small.read(table := out / f"derivatives/{RUN}_decisions.tsv")
    small.write(table, decisions[:1]) if kept else table.unlink()
    for more in ([], ["--overwrite", "--method", "average"]):
        assert command(*words, *more) == 0
        (values,) = notices(out, "decisions_lost")["values"]
        assert json.loads(values) == {"count": 2 - kept}
    for decision in ("accept", "clear", ""):
        small.write(review, rows | {"decision": decision})
        assert command(*words, "--review", review) == 0
        assert notices(out, "decisions_lost").empty


@pytest.mark.slow
def test_the_options_of_a_command_that_was_stopped_before_any_result(out, monkeypatch):
    words = small.dataset(out / "bids"), out / "derivatives", "participant", *PLAIN
    assert command(*words, "--method", "bipolar") == 0
    with monkeypatch.context() as patch:
        patch.setattr("mne.BaseEpochs.save", mock.Mock(side_effect=KeyboardInterrupt))
        assert command(*words, "--overwrite", "--method", "median", "--highpass", 1) == 130
    assert command(*words) == 0
    (made,) = mc.read_derivatives(out / "derivatives").parameters.values()
    assert (made["method"], made["reader"]["highpass"]) == ("median", 1)


@pytest.mark.slow
def test_the_group_level_names_the_runs_without_detections(out):
    small.dataset(out / "bids", "02")
    words = small.dataset(out / "bids"), out / "derivatives", "participant", *AVERAGE[:-1]
    assert command(*words) == command(*words, "--detect", "--participant-label", "01") == 0
    assert command(*words[:2], "group") == 0
    lacking = small.read(out / "derivatives/group_notices.tsv").query(
        "code == 'measure_not_pooled'"
    )
    assert list(lacking["participant"]) == ["02"]
    assert "without --detect" in page(out / "derivatives/group_report.html")


@pytest.mark.slow
def test_the_methods_have_their_exceptions(out):
    small.dataset(out / "bids", "02", small.SITES[:1])
    words = small.dataset(out / "bids"), out / "derivatives"
    flags = "--n-jobs", 1, "--bpc", "M9", "--broadband", "--broadband-band", 30, 60
    assert command(*words, "participant", *flags) == command(*words, "group") == 0
    for report, count in ((f"{RUN}_report.html", 2), ("group_report.html", 3)):
        methods = page(out / "derivatives" / report).partition("Induced power (after")[2]
        assert f"At {count} sites, artefacts left too little of a period" in methods
        assert f"At {count} sites, there was no channel 'M9'" in methods


@pytest.mark.slow
def test_a_run_that_is_added_alone_is_compared_with_the_others(out, capsys):
    words = small.dataset(out / "bids"), out / "derivatives", "participant", *PLAIN
    assert command(*words, "--method", "bipolar") == 0
    small.dataset(out / "bids", "02", small.SITES[:1])
    for more, differs in [
        (["--participant-label", "02"], True),
        ([], True),
        (["--participant-label", "02", "--method", "bipolar", "--overwrite"], False),
    ]:
        assert command(*words, *more) == 0
        assert ("have other parameters than" in capsys.readouterr().out) == differs


@pytest.mark.slow
def test_the_sessions_table_of_a_continuous_recording_is_made_again(out):
    words = small.dataset(out / "bids"), out / "derivatives", "participant", *AVERAGE
    assert command(*words, "--continuous") == 0
    whole = (table := out / "derivatives/sub-01/ieeg/sub-01_electrodes.tsv").read_bytes()
    table.write_bytes(whole[:100])
    assert command(*words) == 0 and table.read_bytes() == whole
