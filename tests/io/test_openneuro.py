"""The readers on real sidecars, and on the one real recording."""

import json
import shutil
import warnings

import mne_bids
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_carla import CARLA, read_ccep_bids, read_contacts, read_stim_events
from mne_carla.core.contacts import Layout
from tests.writers import WRITERS

MEF3 = {"ds003708", "ds004457", "ds004696", "ds004977", "ds004624"}
REASONS = {
    "artefact",
    "seizure",
    "duplicate",
    "two sites at once",
    "same contact twice",
    "annotated as bad",
    "negative duration",
}


def run_of(shared, index):
    runs = json.loads((shared / "openneuro" / "expected.json").read_text())["runs"]
    assert len(runs) == 22
    name, expected = list(runs.items())[index]
    return shared / "openneuro" / name, expected, name.split("/")[0]


def find(shared, dataset, pattern):
    return sorted((shared / "openneuro" / dataset).rglob(pattern))[0]


@pytest.mark.parametrize("index", range(22))
def test_pulses_and_sites(shared, index):
    path, expected, _ = run_of(shared, index)
    pulses = read_stim_events(path)
    keys = pulses["stim_contacts"].map(lambda cell: "|".join(sorted(cell.split(","))))
    by_status = ~pulses["reason"].str.startswith("status")
    counts = {key: {"n": len(g), "n_good": g.sum()} for key, g in by_status.groupby(keys)}
    assert counts == expected["sites"]
    assert (len(pulses), pulses["stim_site"].nunique()) == (
        expected["n_pulses"],
        expected["n_sites"],
    )
    assert pulses["onset"].is_monotonic_increasing
    assert set(pulses["reason"][by_status & ~pulses["good"]]) <= REASONS
    assert pulses["stim_current"].between(0.0005, 0.01).all()
    assert (~pulses["good"]).sum() >= expected["n_onset_inside_all_channel_artefact"]
    assert (np.diff(pulses["onset"][pulses["good"]]) >= 0.02).all()


@pytest.mark.parametrize("index", range(22))
@pytest.mark.slow
def test_markers_come_back(shared, tmp_path, index):
    """Each channel holds its own number, plus a pulse's number at that pulse's sample."""
    source, _, dataset = run_of(shared, index)
    shutil.copytree(
        shared / "openneuro" / dataset, tmp_path / dataset, copy_function=shutil.copyfile
    )
    events = tmp_path / source.relative_to(shared / "openneuro")
    events.parent.chmod(0o755)
    stem = str(events).removesuffix("_events.tsv")
    if dataset == "ds004624":
        names = [f"CH{k}" for k in range(32)]
    else:
        table = pd.read_csv(f"{stem}_channels.tsv", sep="\t", dtype=str, keep_default_na=False)
        names = list(table["name"])
    sfreq, pulses = 16, read_stim_events(events)
    good = pulses[pulses["good"]]
    samples = np.rint(good["onset"].to_numpy() * sfreq).astype(int)
    data = np.repeat(
        np.arange(1, len(names) + 1)[:, None], int(pulses["onset"].max() + 3) * sfreq, 1
    )
    data[:, samples] += 20 * np.arange(1, len(samples) + 1)
    extension = ".mefd" if dataset in MEF3 else ".edf" if dataset == "ds005169" else ".vhdr"
    options, lost = {}, np.zeros(len(good), dtype=bool)
    if extension == ".mefd":
        options = {
            "gap": (samples[2] + 4, samples[2] + 10),
            "unit": b"uV" if len(names) == 32 else b"",
        }
        lost[2] = True
    WRITERS[extension](
        events.with_name(events.name.replace("events.tsv", f"ieeg{extension}")),
        data,
        names,
        sfreq,
        **options,
    )

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        epochs = read_ccep_bids(mne_bids.get_bids_path_from_fname(events))
    expected = (
        "Using 16 Hz",
        "but its sidecar says",
        "has no channels.tsv",
        "names none of",
        "next pulse falls",
        "on CH, the channels are numbered from 0",
    )
    assert not [str(w.message) for w in caught if not any(t in str(w.message) for t in expected)]
    assert [name.removesuffix("-0").removesuffix("-1") for name in epochs.ch_names] == names
    assert list(epochs.metadata["stim_site"]) == list(good["stim_site"][~lost])
    assert sum(reasons == ("recording gap",) for reasons in epochs.drop_log) == lost.sum()
    assert len(epochs.drop_log) == len(pulses)
    volts = np.isin(epochs.get_channel_types(), ["seeg", "ecog"])
    if dataset != "ds004624":
        assert list(volts) == list(table["type"].isin(["SEEG", "ECOG"]))
        assert len(epochs.info["bads"]) == (table["status"] == "bad").sum()
    chosen = np.unique(np.linspace(0, len(epochs) - 1, 25).astype(int))
    wanted = np.stack([data[volts, s - 8 : s + 17] for s in samples[~lost][chosen]])
    assert_allclose(epochs[chosen].get_data()[:, volts], wanted * 1e-6, rtol=1e-9)


def test_trial_annotations(shared):
    path = find(shared, "ds004977", "sub-1*run-01_events.tsv")
    notes = pd.read_csv(find(shared, "ds004977", "sub-1*run-01_eventsAnnot.tsv"), sep="\t")
    listed = notes["status_description"].fillna("").str.replace(" ", "")
    pulses = read_stim_events(path)
    assert list(pulses["bad_channels"]) == list(listed.replace("all", ""))
    assert list(pulses["good"]) == list(listed != "all")
    assert pulses["bad_channels"].any()


def test_channel_artefacts_become_bad_channels(shared):
    pulses = read_stim_events(find(shared, "ds004370", "sub-PRIOS01*_events.tsv"))
    assert list(pulses["bad_channels"] == "TL05") == list(pulses["onset"] + 1 > 2312.03)
    assert pulses["good"][pulses["bad_channels"] == "TL05"].any()


def test_contacts(shared):
    def table(dataset, pattern="*_channels.tsv", **options):
        return read_contacts(find(shared, dataset, pattern), **options).set_index("name")

    grid = table("ds004080")
    assert list(grid.loc["PT10", ["lead", "row", "column", "n_rows", "n_columns"]]) == [
        "PT",
        1,
        1,
        6,
        8,
    ]
    assert grid.loc["PT01", "x"] == pytest.approx(-0.044209587)
    near = Layout(list(grid.index), grid).near_stimulation(["PT08"], 1)
    assert set(near) == {"PT07", "PT08", "PT16"}
    assert (
        table("ds004080", "*UMCU15*_channels.tsv")
        .filter(regex="(?i)^soc", axis=0)["lead"]
        .nunique()
        == 1
    )
    assert table("ds004370", "*PRIOS02*_channels.tsv").loc["vT8", "column"] == 7
    assert table("ds004457", "sub-5*_channels.tsv").loc["RB-M3", "lead"] == "RB-M"
    assert table("ds004457", space="ACPC").attrs["space"] == "ACPC"

    mayo = table("ds004977")
    assert set(mayo["headbox"].dropna()) == set("1234")
    assert list(mayo.loc[["ROC1", "ROC3", "LBC1"], "tissue"]) == ["gray", "white", "subcortical"]
    assert 0 < mayo["seizure_zone"].sum() < 60
    utrecht = table("ds005448", "*STREEF10*_channels.tsv")["tissue"]
    assert {"gray", "white", "subcortical"} <= set(utrecht.dropna())
    pair = table("ds005169").loc["P'01-P'02"]
    assert (pair["bipolar"], pair["lead"], pair["seizure_zone"]) == (True, "P'", True)
    assert pair["x"] == pytest.approx(-0.007213925)


def test_real_recording(shared):
    with pytest.warns(RuntimeWarning, match="100 Hz, but its sidecar says 4800"):
        epochs = read_ccep_bids(mne_bids.BIDSPath("01", root=shared / "ccep_real"))
    assert (len(epochs), len(epochs.event_id), epochs.preload, epochs.baseline) == (
        120,
        10,
        False,
        None,
    )
    assert epochs.ch_names == [f"ROC{k}" for k in range(1, 16)]
    assert epochs.info["subject_info"] is None
    for site, result in CARLA(verbose="error").fit(epochs).results_.items():
        spread = pd.Series(epochs[site].get_data().std(axis=(0, 2)), epochs.ch_names)
        assert 1e-5 < spread.median() < 1e-3
        assert set(spread.nsmallest(2).index) == set(site.split("-"))  # so the names are right
        assert not set(site.split("-")) & set(result.order)
