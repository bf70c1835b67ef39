"""The group level of several days, and of trains."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.simulation import simulate_trains, write_trains_bids
from tests.batch import small
from tests.batch.helpers import command
from tests.io.clinical.exports import write_edf

pytestmark = pytest.mark.slow


def test_every_pair_is_accounted_for(tmp_path, capsys):
    sheet = small.read(small.positions(tmp_path / "contacts.tsv"))
    small.write(tmp_path / "contacts.tsv", sheet.assign(region="area " + sheet["name"].str[0]))
    days = {"1": (small.SITES, 2), "2": (("H2-H1", "H5-H6"), 3)}
    for day, (sites, current) in days.items():
        export = small.export(tmp_path, sites, name=day, current=current)
        words = ["--electrodes", tmp_path / "contacts.tsv"] if day == "1" else []
        words += ["--session", day, "--method", "average", *small.PLAIN]
        assert command(export, tmp_path / "out", *words) == 0
    assert command(tmp_path / "out", "group") == 0
    said, root = capsys.readouterr().err, tmp_path / "out" / "derivatives"
    assert "ses-2_task-ccep have no positions" in said and "with 2, 3 mA" in said
    table = pd.read_csv(root / "group_detections.tsv", sep="\t")
    tested = table.dropna(subset="significant")
    n_new = (tested["site"] == "H5-H6").sum()
    n_again = (tested["recording"].str.contains("ses-2")).sum() - n_new
    account = json.loads((root / "group_distances.json").read_text())
    assert account["LeftOut"] == {
        "not tested": len(table) - len(tested),
        "repeated in another run": n_again,
        "no position at one end": n_new,
    }
    pooled = pd.read_csv(root / "group_distances.tsv", sep="\t")["n_tested"].sum()
    assert pooled == account["Pooled"] == len(tested) - n_again - n_new
    stored = pd.read_csv(root / "group_regions.tsv", sep="\t")
    for own in (table, mc.read_derivatives(root).detections):
        assert_allclose(mc.compute_regions(own)["share"], stored["share"], rtol=1e-5)
    assert "repeated in another run" in small.page(root / "group_report.html").lower()


@pytest.mark.parametrize("labelled", [True, False])
def test_trains_are_pooled(tmp_path, labelled):
    for k in range(2):
        raw, trains = simulate_trains(n_channels=8, sfreq=1024, random_state=k)
        write_trains_bids(raw, trains.assign(effect="flash"), tmp_path / "bids", subject=f"0{k}")
    for path in (tmp_path / "bids").rglob("*_electrodes.tsv") if labelled else ():
        table = small.read(path)
        small.write(path, table.assign(region=np.where(table.index < 5, "deep", "outer")))
    words = tmp_path / "bids", tmp_path / "out"
    assert command(*words, "participant", "--trains", *small.PLAIN) == 0
    assert command(*words, "group") == 0
    table, maps = (
        pd.read_csv(tmp_path / f"out/group_{name}.tsv", sep="\t") for name in ("responses", "maps")
    )
    assert set(table["effect"]) == {"flash"} and table["participant"].nunique() == 2
    assert "Trains" in small.page(tmp_path / "out/group_report.html")
    assert maps.empty != labelled
    if labelled:
        outer = table[table["channel_label"].str.contains("outer")]["amplitude"].mean()
        assert_allclose(
            maps.query("range == 'all' and region == 'outer'")["amplitude"], outer, 1e-4
        )


def test_a_site_has_its_place_whatever_the_export_has_of_it(tmp_path, capsys):
    sheet = small.read(small.positions(tmp_path / "contacts.tsv"))
    small.write(tmp_path / "contacts.tsv", sheet.assign(region="area " + sheet["name"]))
    data, notes = small.microvolts(), [(2, "H1-H2 2 mA"), (17, "K6-K7 2 mA")]
    pairs = [k for k in range(len(data)) if k % 7 < 6]
    days = {
        "1": (data[1:], small.NAMES[1:]),
        "2": (-np.diff(data, axis=0)[pairs], [f"{small.NAMES[k]}-{k % 7 + 2}" for k in pairs]),
    }
    for day, (signal, names) in days.items():
        export = write_edf(tmp_path, signal, names, small.RATE, notes, name=day)
        words = ["--electrodes", tmp_path / "contacts.tsv", "--session", day, "--method", "none"]
        assert command(export, tmp_path / "out", *words, *small.PLAIN) == 0
    assert command(tmp_path / "out", "group") == 0
    assert "ses-2_task-ccep are bipolar" in capsys.readouterr().err
    table = pd.read_csv(tmp_path / "out/derivatives/group_detections.tsv", sep="\t")
    rows = table.query("site == 'H1-H2' and channel in ['M3', 'M3-4']")
    assert list(rows["stim_label"]) == ["area H1|area H2"] * 2
    assert list(rows["label"]) == ["area M3", "area M3|area M4"]
    assert_allclose(1e3 * rows["distance"], np.hypot([5.25, 7], 28), rtol=1e-5)
    assert not mc.compute_network(table)["contact"].str.contains("-").any()


def test_days_that_disagree_about_a_contact_or_a_call(tmp_path, capsys):
    sheet, out = small.read(small.positions(tmp_path / "contacts.tsv")), tmp_path / "out"
    small.write(tmp_path / "r.tsv", {"site": ["H1-H2"], "channel": "M3", "decision": "reject"})
    for day, zone in {"1": "M1", "2": "M2"}.items():
        small.write(tmp_path / "contacts.tsv", sheet.assign(soz=sheet["name"] == zone))
        words = ["--electrodes", tmp_path / "contacts.tsv", "--session", day, *small.PLAIN]
        words += ["--review", tmp_path / "r.tsv"] if day == "2" else []
        export = small.export(tmp_path, data=small.microvolts(seed=int(day)), name=day)
        assert command(export, out, "--method", "average", *words) == 0
    assert command(out, "group") == 0
    said = capsys.readouterr().err
    assert "position of M1, M2. Each" in said and "overruled 1 call of sub-01_ses-2" in said


def test_one_patient_or_contact_under_two_names(tmp_path, capsys):
    sheet, out = small.read(small.positions(tmp_path / "contacts.tsv")), tmp_path / "out"
    for day, (subject, lead) in enumerate([("01", "M"), ("01", "N"), ("1", "M")]):
        names = [name.replace("M", lead) for name in small.NAMES]
        small.write(tmp_path / "contacts.tsv", sheet.assign(name=names))
        notes = [(2, "H1-H2 2 mA"), (17, "K6-K7 2 mA")]
        export = write_edf(
            tmp_path, small.microvolts(seed=day), names, small.RATE, notes, name=f"{day}"
        )
        words = ["--electrodes", tmp_path / "contacts.tsv", "--subject", subject, "--session", day]
        assert command(export, out, "--method", "average", *words, *small.PLAIN) == 0
    assert command(out, "group") == 0
    said = capsys.readouterr().err
    assert "participant is spelled as 01, 1" in said and "have the same position: M1" in said
