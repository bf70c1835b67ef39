import json

import numpy as np
import pandas as pd
import pytest

import mne_carla as mc
from tests.batch.helpers import FIRST, FLAGS, QUICK, command, simulate, stamps, validator_errors

NUMBERS = ["p_value", "p_adjusted", "amplitude", "latency", "onset", "peak_amplitude", "distance"]
OF_A_REVIEW = ["responds", "decision", "stale_decision", "signal", "disputed", "recording_id"]
PLACES = ["x", "y", "z", "stim_x", "stim_y", "stim_z", "frame", "space"]


def read(path):
    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)


@pytest.mark.parametrize("method", ["auto", "bipolar"])
def test_the_table_is_that_of_the_function(bids, out, method):
    flags = ["--detect", "--method", method, "--no-report", "--participant-label", "01"]
    assert command(bids, out, "participant", *flags) == 0
    stored, path = mc.read_derivatives(out), next(bids.glob("sub-01/ieeg/*ccep_ieeg.vhdr"))
    contacts = mc.read_contacts(path)
    clean = mc.make_reference(method).fit_transform(mc.read_ccep_bids(path))
    expected, found = mc.detect_responses(clean, contacts=contacts), stored.detections
    assert list(found) == [
        "participant",
        "recording",
        *expected.columns[:-1],
        *OF_A_REVIEW,
        *PLACES,
    ]
    assert found["channel"].tolist() == expected["channel"].tolist()
    assert found["significant"].equals(expected["significant"])
    assert found["significant"].sum() >= 6
    assert found["distance"].notna().all()
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-6)
    sidecar = json.loads(next(out.rglob("*_detections.json")).read_text())
    assert set(expected) <= set(sidecar)
    assert sidecar["amplitude"]["Units"] == "V"


@pytest.mark.slow
def test_added_later_kept_and_changed(bids, out):
    options = {"participant_label": "01", "params": QUICK["params"]}
    mc.run_batch(bids, out, **options)
    report = out / "sub-01" / "ieeg" / f"{FIRST}_report.html"
    assert mc.read_derivatives(out).detections.empty
    assert 'class="carla-explorer' not in report.read_text()
    mc.run_batch(bids, out, detect=True, report=False, **options)
    first, before = mc.read_derivatives(out).detections, stamps(out)
    assert "carla-explorer" in report.read_text()
    assert set(mc.run_batch(bids, out, **options)["status"]) == {"up to date"}
    assert {
        p: t for p, t in stamps(out).items() if ".work" not in p.parts
    }.items() <= before.items()

    # One site is asked for, but the other must not keep another floor in the same table.
    floor = first["peak_amplitude"][first["significant"]].abs().median()
    mc.run_batch(bids, out, detect=True, min_amplitude=floor, site="A1-A2", **options)
    expected = first["significant"] & (first["peak_amplitude"].abs() >= floor)
    events = next(bids.glob("sub-01/ieeg/*ccep_events.tsv"))
    for _ in range(2):
        found = mc.read_derivatives(out).detections["significant"]
        assert found.fillna(False).equals(expected.fillna(False))
        events.write_text(events.read_text() + "\n")
        assert set(mc.run_batch(bids, out, **options)["status"]) == {"done"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--detect", "--tmin", "-0.1"], "--no-detect"),
        (["--detect", "--min-amplitude", "20"], "in volts"),
        (["--min-amplitude", "2e-5"], "needs --detect"),
        (["--detect", "--trains"], "--trains takes no"),
    ],
)
def test_bad_flags(bids, out, capsys, flags, message):
    assert command(bids, out, "participant", *flags) == 2
    assert message in capsys.readouterr().err
    assert not out.exists()


@pytest.mark.slow
def test_group(bids, out):
    for path in bids.rglob("*_electrodes.tsv"):
        table = read(path)
        labels = table["name"].map(lambda name: "Amygdala" if name == "A1" else f"<b>{name[0]}")
        table["tissue"] = "gray"
        table.assign(Destrieux_label_text=labels).to_csv(path, sep="\t", index=False, na_rep="n/a")
    assert command(bids, out, "participant", "--detect", "--method", "auto", *FLAGS) == 0
    assert command(bids, out, "group") == 0
    table = mc.read_derivatives(out).detections.dropna(subset="significant")
    regions = read(out / "group_regions.tsv").set_index(["stim_label", "label"])
    pairs = table[(table["site"] == "A1-A2") & table["channel"].str.startswith("C")]
    found = pairs[pairs["significant"]]
    expected = [2, len(pairs), len(found), len(found) / len(pairs)]
    clear = found.query("not obscured")
    expected += [clear["amplitude"].abs().median(), clear["latency"].median()]
    expected += [found["local"].sum(), clear["n1_amplitude"].abs().median()]
    shares = pairs.groupby("participant")["significant"].mean()
    expected += [clear["n1_latency"].median(), shares.mean()]
    for stimulated in ("Amygdala", "<b>A"):
        np.testing.assert_allclose(regions.loc[stimulated, "<b>C"], expected)
    distances = read(out / "group_distances.tsv")
    assert distances["n_tested"].sum() == len(table)
    for row in distances.itertuples():
        inside = table["distance"].round(8).between(row.distance_from, row.distance_to, "left")
        assert table["significant"][inside].sum() == row.n_responding
    page = (out / "group_report.html").read_text()
    assert "Connections by region" in page
    assert "Size of the reference" in page
    assert "<b>A" not in page
    assert not validator_errors(out)


@pytest.mark.slow
def test_a_responding_reference_is_not_pooled(bids, out):
    """Against a contact of its own, every channel has the reference's response."""
    flags = ["--method", "monopolar", "--param", "channels=C10"]
    for path in bids.rglob("sub-02*_ieeg.eeg"):
        data = np.fromfile(path, np.float32).reshape(-1, 30)
        data[:, -1] = np.random.default_rng(0).normal(0, data[:200, -1].std(), len(data))
        data.tofile(path)
    assert command(bids, out, "participant", "--detect", "--participant-label", "02", *flags) == 0
    assert "Those connections may be false" in next(out.rglob("*_report.html")).read_text()
    with pytest.warns(RuntimeWarning, match="leave out sub-02_task-ccep B1-B2"):
        mc.run_group(out, participant_label="02")
    assert read(out / "group_distances.tsv")["n_tested"].sum() <= 26


@pytest.mark.slow
def test_a_site_that_the_consensus_repaired_is_pooled(tmp_path, out):
    simulate(tmp_path / "b", "01", 1, n_channels=50, n_responsive=39, global_amplitude=2e-4)
    assert command(tmp_path / "b", out, "participant", "--detect", "--method", "consensus") == 0
    stored = mc.read_derivatives(out)
    tested = stored.detections["significant"].dropna()
    assert stored.sites["contaminated"].all()
    assert tested.mean() > 0.75
    assert "Those connections may be false" not in next(out.rglob("*_report.html")).read_text()
    mc.run_group(out, report=False)
    assert read(out / "group_distances.tsv")["n_tested"].sum() == len(tested)


@pytest.mark.slow
def test_clipped_pairs_are_pooled_only_once_reviewed(tmp_path, out):
    root = tmp_path / "b"
    simulate(root, "01", 1)
    data = np.fromfile(signal := next(root.rglob("*.eeg")), np.float32).reshape(-1, 30)
    pulse = round(250 * read(next(root.rglob("*_events.tsv")))["onset"][0])
    data[pulse : pulse + 10, -1] = 10 * np.abs(data).max()
    data.tofile(signal)
    (review := tmp_path / "review.tsv").write_text("site\tchannel\tdecision\nA1-A2\tC10\treject\n")
    for flags, left_out in [([], 1), (["--review", review], 0)]:
        assert command(root, out, "participant", "--detect", *FLAGS, *flags) == 0
        tested = mc.read_derivatives(out).detections.dropna(subset="significant")
        assert tested["channel"][tested["clipped"]].tolist() == ["C10"]
        mc.run_group(out, report=False)
        assert read(out / "group_distances.tsv")["n_tested"].sum() == len(tested) - left_out
