"""Degrees, strengths and reciprocity, against counts made by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.helpers import make_epochs

NA = pd.NA
TABLE = pd.DataFrame(
    [
        ("A1-A2", "A1", NA, NA, True, False, np.nan),
        ("A1-A2", "B1", True, True, False, False, -100e-6),
        ("A1-A2", "B2", True, False, False, False, 40e-6),
        ("A1-A2", "C1", False, NA, False, False, 7e-6),
        ("A2-A3", "B1", False, False, False, False, 5e-6),
        ("A2-A3", "B2", True, True, True, False, 3e-3),  # clipped
        ("A2-A3", "C1", True, NA, False, True, 1e-3),  # obscured
        ("B1-B2", "A1", True, True, False, False, 60e-6),
        ("B1-B2", "A2", False, False, False, False, 2e-6),
        ("B1-B2", "A3", True, True, False, False, 20e-6),
        ("B1-B2", "C1", NA, NA, False, False, np.nan),
    ],
    columns=["site", "channel", "significant", "local", "clipped", "obscured", "n1_amplitude"],
)


def test_a_review_outranks_the_test():
    decisions = {1: "reject", 3: "accept", 4: "accept", 5: "accept"}
    table = TABLE.assign(decision=pd.Series(decisions))
    accepted = table["decision"] == "accept"
    table["responds"] = TABLE["significant"].mask(table["decision"].notna(), accepted)
    found = mc.compute_network(table).set_index("contact")
    assert found.loc[["A1", "A3"], ["n_out", "n_out_tested"]].to_numpy().tolist() == [
        [2, 3],
        [3, 3],
    ]
    # Whether the response that the test missed at B1 is local was never asked.
    local = mc.compute_network(table, local=True).set_index("contact")
    assert local.loc["B1", ["n_in", "n_in_tested"]].tolist() == [0, 1]
    assert local.loc["B2", ["n_in", "n_in_tested"]].tolist() == [1, 2]


def test_by_hand():
    found = mc.compute_network(TABLE).set_index("contact")
    nan = np.nan
    assert list(found.index) == ["A1", "A2", "A3", "B1", "B2", "C1"]
    assert_allclose(found["out_degree"], [2 / 3, 3 / 5, 1 / 2, 2 / 3, 2 / 3, nan])
    assert_allclose(found["in_degree"], [1, 0, 1, 1 / 2, 1, 1 / 2])
    assert list(found["n_out_tested"]) == [3, 5, 2, 3, 3, 0]
    assert_allclose(1e6 * found["out_strength"], [140 / 3, 70 * 3 / 5, nan, 80 / 3, 80 / 3, nan])
    assert_allclose(1e6 * found["in_strength"], [60, 0, 20, 50, 40, nan])
    # B1: both ways with A1, from A2 only, and to A3 only. A3 to B2 clipped, so was not tested.
    assert_allclose(found["reciprocity"], [1, 0, 0, 2 / 4, 2 / 3, nan])
    assert list(found["n_both_tested"]) == [2, 2, 1, 3, 2, 0]


def test_local_responses_only():
    found = mc.compute_network(TABLE, local=True).set_index("contact")
    assert_allclose(found["out_degree"][:3], [1 / 2, 1 / 3, 0])
    assert "C1" not in found.index


def test_bipolar_channels_and_sites_of_other_names():
    table = pd.DataFrame(
        {"site": "first", "stim_contacts": "A1", "channel": ["B1-B2", "B2-B3"]}
    ).assign(significant=[True, False])
    found = mc.compute_network(table).set_index("contact")
    assert found["in_degree"].dropna().to_dict() == {"B1": 1, "B2": 0.5, "B3": 0}
    with pytest.raises(ValueError, match="'first' does not name its contacts"):
        mc.compute_network(table.drop(columns="stim_contacts"))


def test_participants_and_conditions_stay_apart():
    parts = [
        TABLE.assign(participant=who, stim_current=mA / 1e3, site=TABLE["site"] + f"/{mA / 1e3}")
        for who, mA in (("01", 1), ("01", 2), ("02", 1))
    ]
    parts[0]["significant"] = False
    table = pd.concat(parts)
    found = mc.compute_network(table).query("contact == 'B1'")
    assert found[["participant", "stim_current", "in_degree"]].values.tolist() == [
        ["01", 0.001, 0],
        ["01", 0.002, 0.5],
        ["02", 0.001, 0.5],
    ]
    assert list(mc.compute_network(table, by=[]).query("contact == 'B1'")["in_degree"]) == [
        0.25,
        0.5,
    ]
    unsplit = pd.concat([table, TABLE.assign(participant="03")]).rename(
        columns={"stim_current": "c"}
    )
    assert len(mc.compute_network(unsplit).query("contact == 'B1'")) == 4
    with pytest.raises(ValueError, match="one participant and condition"):
        mc.viz.plot_network(mc.compute_network(table))


@given(st.lists(st.sampled_from([True, False, None]), min_size=11, max_size=11), st.randoms())
def test_every_response_is_sent_twice_and_received_once(decisions, random):
    table = TABLE.assign(significant=[True, *decisions[1:]], clipped=False)
    found = mc.compute_network(table)
    assert (
        found["n_out"].sum() == 2 * found["n_in"].sum() == 2 * table["significant"].eq(True).sum()
    )
    shuffled = table.iloc[random.sample(range(11), 11)]
    pd.testing.assert_frame_equal(mc.compute_network(shuffled), found)


def test_the_seizure_zone_reaches_both_ends():
    names = [f"{lead}{k}" for lead in "AB" for k in range(1, 7)]
    data = np.random.default_rng(0).normal(0, 1e-5, (6, 12, 200))
    metadata = pd.DataFrame({"stim_site": ["A1-A2"] * 6})
    clean = mc.Bipolar().fit_transform(make_epochs(data, 200, names, metadata=metadata))
    zone = pd.array([name in ("A2", "B2") for name in names[:-1]] + [None], "boolean")
    table = mc.detect_responses(clean, contacts=pd.DataFrame({"name": names, "seizure_zone": zone}))
    assert table["seizure_zone"][-5:].tolist() == [True, True, False, False, NA]
    assert table["stim_seizure_zone"].all() and set(table["stim_contacts"]) == {"A1,A2"}


def test_the_figure_shows_the_degrees():
    network = mc.compute_network(TABLE)
    bars = mc.viz.plot_network(network)
    assert_allclose(bars.axes[1].patches[0].get_data().values[::2], 100 * network["in_degree"])
    contacts = pd.DataFrame({"name": network["contact"], "x": np.arange(6) / 100, "y": 0, "z": 0})
    dots = mc.viz.plot_network(network, contacts, limit=1).axes[0].collections[1]
    shown = dict(zip(dots.get_offsets()[:, 0].round(), dots.get_array()))
    assert (shown[10], shown[20], dots.norm.vmax) == (60, 50, 100)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE[:0], {}, "no rows"),
        (TABLE[:1], {}, "No pair has a decision"),
        (TABLE, {"by": "current"}, "no column 'current'"),
        (TABLE.drop(columns="local"), {"local": True}, "whether it is local"),
        (TABLE.assign(significant="n/a"), {}, "must hold True, False"),
    ],
)
def test_errors(table, options, message):
    with pytest.raises(ValueError, match=message):
        mc.compute_network(table, **options)
