"""Pairs pooled by region and by distance, and a site that was stimulated again."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla import viz

REGIONS = ["amygdala", "insula", "white matter"]


def pairs(rng, participant="01", count=60, speed=3.0):
    distance = rng.uniform(0.01, 0.09, count)
    return pd.DataFrame(
        {
            "participant": participant,
            "recording": f"sub-{participant}_ses-1",
            "site": np.repeat(["A1-A2", "B1-B2"], count // 2),
            "channel": [f"C{k + 1}" for k in range(count // 2)] * 2,
            "significant": rng.random(count) < 0.6,
            "n_trials": 10,
            "stim_label": np.repeat(REGIONS[:2], count // 2),
            "label": rng.choice(REGIONS, count),
            "distance": distance,
            "n1_amplitude": rng.normal(0, 2e-4, count),
            "n1_latency": 0.012 + distance / speed + 0.002 * rng.standard_t(3, count),
        }
    )


def cohort(seed=0, counts=(60, 20, 120)):
    rng = np.random.default_rng(seed)
    return pd.concat([pairs(rng, f"0{k}", count) for k, count in enumerate(counts)])


def test_regions_are_a_literal_count():
    table = cohort()
    found = mc.compute_regions(table).set_index(["stim_label", "label"])
    for key, own in table.groupby(["stim_label", "label"]):
        responding, row = own[own["significant"]], found.loc[key]
        assert (row["n_tested"], row["n_responding"]) == (len(own), len(responding))
        assert_allclose(row["mean_share"], own.groupby("participant")["significant"].mean().mean())
        assert_allclose(row["n1_amplitude"], responding["n1_amplitude"].abs().median())
    fewest = int(found["n_tested"].median()) + 1
    assert len(mc.compute_regions(table, min_pairs=fewest)) == (found["n_tested"] >= fewest).sum()


def test_two_labels_of_one_region_count_once():
    table = cohort().assign(stim_label="amygdala|insula")
    found = mc.compute_regions(table, regions=dict.fromkeys(REGIONS[:2], "deep"))
    assert found["n_tested"].tolist() == [(table["label"] != "white matter").sum()]
    assert mc.compute_regions(table)["n_tested"].sum() == 2 * len(table)


@given(st.integers(0, 99), st.integers(3, 20))
def test_a_second_day_never_counts_twice(seed, n_trials):
    first = cohort(seed, [20])
    second = cohort(seed + 1, [20]).assign(recording="sub-00_ses-2", n_trials=n_trials)
    both = pd.concat([first, second]).sample(frac=1, random_state=seed)
    expected = second if n_trials > 10 else first
    pd.testing.assert_frame_equal(mc.compute_regions(both), mc.compute_regions(expected))
    degrees = [
        mc.compute_network(own).set_index("contact")["in_degree"] for own in (both, expected)
    ]
    pd.testing.assert_series_equal(*(own.sort_index() for own in degrees))


def test_a_pair_that_the_better_day_lacks_comes_from_the_other():
    first = cohort(counts=[20]).astype({"significant": "boolean"})
    second = first.assign(recording="sub-00_ses-2", n_trials=20, significant=pd.NA)
    assert mc.compute_regions(pd.concat([first, second]))["n_tested"].sum() == 20


@pytest.mark.parametrize("change", ["padding", "hyphen", "case", "current", "doubtful"])
def test_a_second_day_that_differs_in_form(change):
    first = cohort(counts=[20]).assign(left_out=None, stim_current=0.003)
    second = cohort(1, [20]).assign(recording="sub-00_ses-2", left_out=None, stim_current=0.003)
    names = second[["site", "channel"]]
    changes = {
        "padding": names.replace(r"(\d+)", r"0\1", regex=True),
        "hyphen": names.replace(r"(\d+)", r"-\1", regex=True),
        "case": names.map(str.lower),
        "current": {"stim_current": 0.005},
        "doubtful": {"n_trials": 20, "left_out": "may be the hardware reference's response"},
    }
    both = pd.concat([first, second.assign(**changes[change])])
    for compute in (mc.compute_regions, mc.compute_network):
        pd.testing.assert_frame_equal(compute(both), compute(first), check_dtype=False)


def test_leads_that_differ_in_case_stay_apart():
    first = cohort(counts=[20])
    first["channel"] = [f"{lead}{k}" for lead in ("TP", "Tp") for k in range(1, 6)] * 2
    second = first.assign(recording="sub-00_ses-2", site=np.repeat(["Tp7-Tp8", "Tp1-Tp2"], 10))
    first["site"] = np.repeat(["A1-A2", "TP1-TP2"], 10)
    assert mc.compute_regions(pd.concat([first, second]))["n_tested"].sum() == 40


def test_a_filter_brings_no_repeat_back():
    first = cohort(counts=[20]).assign(left_out=None)
    second = first.assign(recording="sub-00_ses-2", left_out="repeated in another run")
    both = pd.concat([first, second.assign(significant=True)]).query("significant")
    assert mc.compute_regions(both)["n_tested"].sum() == first["significant"].sum()
    assert mc.compute_regions(second.drop(columns="left_out"))["n_tested"].sum() == 20


def test_a_filter_leaves_the_stimulated_contacts_their_names():
    first = cohort(counts=[20]).assign(site="c1-c2", stim_contacts="c1,c2")[:10]
    second = first.assign(recording="sub-00_ses-2", site="c02-c03", stim_contacts="c02,c03")
    network = mc.compute_network(pd.concat([first, second])).dropna(subset="out_degree")
    assert set(network["contact"]) == {"c1", "c2", "c03"}


@pytest.mark.parametrize("form", ["EEG C{}-Ref", "C1-{}"])
def test_names_with_a_hyphen_stay_whole(form):
    names = [form.format(k) for k in range(1, 11)]
    first = cohort(counts=[20])[:10].assign(channel=names, stim_contacts=",".join(names[:2]))
    both = pd.concat([first, first.assign(participant="01", recording="sub-01")])
    assert mc.compute_network(both)["contact"].tolist() == 2 * names


@pytest.mark.parametrize("form", ["C{0}-{1}", "C{1}-C{0}"])
def test_a_bipolar_channel_in_another_form(form):
    first, second = (
        cohort(counts=[20]).assign(channel=[own.format(k, k + 1) for k in range(1, 11)] * 2)
        for own in ("C{0}-C{1}", form)
    )
    both = pd.concat([first, second.assign(recording="sub-00_ses-2")])
    pd.testing.assert_frame_equal(mc.compute_network(both), mc.compute_network(first))


def test_padding_beside_leads_that_are_spelled_nearly_alike():
    first = cohort(counts=[20])
    first["channel"] = [f"{lead}{k}" for lead in ("TP", "T'") for k in range(1, 6)] * 2
    padded = [f"{lead}0{k}" for lead in ("TP", "Tp") for k in range(1, 6)] * 2
    both = pd.concat([first, first.assign(recording="sub-00_ses-2", channel=padded)])
    assert mc.compute_regions(both)["n_tested"].sum() == 20


def test_an_accepted_pair_counts_without_its_peak():
    table = cohort()
    before, after = map(mc.compute_regions, (table, table.assign(responds=True)))
    assert (after["share"] == 1).all() and after["n1_amplitude"].equals(before["n1_amplitude"])


def said_velocity(table):
    text = viz.plot_response_distances(table).axes[2].texts[0].get_text()
    return [float(number) for number in re.findall(r"\d+\.?\d*", text.replace("95 %", ""))]


def test_the_velocity_is_that_of_the_mean_slope():
    rng, slopes = np.random.default_rng(0), np.array([0.3, 0.35, 0.4, 0.45])
    tables = [pairs(rng, f"0{k}") for k in range(4)]
    lines = [
        t.assign(n1_latency=0.005 * k + t["distance"] * slopes[k]) for k, t in enumerate(tables)
    ]
    margin = 3.182 * slopes.std(ddof=1) / 2
    expected = 1 / (slopes.mean() + np.array([0, margin, -margin]))
    assert_allclose(said_velocity(pd.concat(lines)), [*expected, 4], rtol=3e-3)


@pytest.mark.slow
def test_the_interval_holds_the_velocity():
    import matplotlib.pyplot as plt

    rng, inside = np.random.default_rng(1), []
    for _ in range(100):
        slopes = rng.normal(1 / 3, 0.03, 5)
        table = pd.concat([pairs(rng, f"0{k}", speed=1 / own) for k, own in enumerate(slopes)])
        _, low, high, _ = said_velocity(table)
        inside.append(low <= 3 <= high)
        plt.close("all")
    assert 0.89 <= np.mean(inside) < 1


def test_the_matrix_has_each_cell_in_its_place():
    table = mc.compute_regions(cohort())
    (ax,) = viz.plot_region_matrix(table).axes
    expected = 100 * table.pivot_table("share", "stim_label", "label")
    assert_allclose(ax.collections[0].get_array(), expected)
    assert [text.get_text() for text in ax.get_xticklabels()] == list(expected)


def test_bad_input():
    table = cohort()
    with pytest.raises(ValueError, match="no column 'label'"):
        mc.compute_regions(table.drop(columns="label"))
    with pytest.raises(ValueError, match=r"leaves no pair\. The labels are amygdala"):
        mc.compute_regions(table, regions={"Amygdala": "deep"})
    with pytest.raises(TypeError, match="table of compute_regions"):
        viz.plot_region_matrix(table)
    with pytest.raises(ValueError, match="No tested pair has a distance"):
        viz.plot_response_distances(table.assign(distance=np.nan))


def test_a_region_that_is_lost_to_its_spelling_is_named():
    labels = {"stim_label": "insula", "label": ["insula", "Left-Amygdala"]}
    table = pd.DataFrame({"site": "A1-A2", "channel": ["B1", "B2"], "significant": True, **labels})
    with pytest.warns(RuntimeWarning, match="Left-Amygdala are left out"):
        mc.compute_regions(table, regions={"insula": "I", "left amygdala": "A"})
    with pytest.warns(RuntimeWarning, match="Insula are left out"):
        mc.compute_regions(table.assign(label=["insula", "Insula"]), regions={"insula": "I"})
    assert len(mc.compute_regions(table, regions={"insula": "I", "Right-Amygdala": "A"})) == 1


def test_a_column_about_the_channels_puts_no_pair_on_both_sides():
    rng = np.random.default_rng(0)
    pairs = [
        (f"A{k}-A{k + 1}", f"{lead}{n}") for k in range(1, 7) for lead in "BCDE" for n in (1, 2)
    ]
    day = pd.DataFrame(pairs, columns=["site", "channel"]).assign(participant="01", n_trials=10)
    day["significant"] = rng.random(len(day)) < 0.5
    first = day.assign(recording="a", near=day["channel"].str.endswith("1"))
    table = pd.concat([first, day.assign(recording="b", near=day["channel"] == "B2")])
    with pytest.warns(RuntimeWarning, match="no test of the amplitude"):
        found = mc.compare_responses(table, "near").iloc[0]
    assert found["n_a"] == found["n_b"] == len(day) / 2
    currents = pd.concat([first.assign(stim_current=k / 1e3) for k in (1, 3)])
    with pytest.warns(RuntimeWarning) as caught:
        mc.compare_responses(currents, "near")
    assert "pools several values of stim_current" in str(caught[0].message)


def test_left_out_holds_for_a_reason_of_ones_own_and_for_a_column_on_participants():
    rows = {"recording": ["a", "a", "b"], "channel": ["B1", "B2", "B3"], "significant": True}
    table = pd.DataFrame(rows).assign(participant="01", site="A1-A2", outcome="good")
    table["left_out"] = [None, "afterdischarge", "repeated in another run"]
    for by in (None, "outcome"):
        network = mc.compute_network(table, by=by).set_index("contact")
        assert list(network.index[network["in_degree"].notna()]) == ["B1"]


def test_half_a_border_is_not_white_matter():
    epochs, _ = mc.simulation.simulate_ccep(n_channels=30, n_responsive=3, sfreq=500)
    (site,) = mc.apply_reference(epochs, "auto").event_id
    contacts = pd.DataFrame({"name": epochs.ch_names, "tissue": "white"})
    assert set(mc.detect_responses(epochs, contacts=contacts)["stim_tissue"]) == {"white"}
    contacts.loc[contacts["name"] == site.split("-")[0], "tissue"] = None
    assert mc.detect_responses(epochs, contacts=contacts)["stim_tissue"].isna().all()


def test_a_sites_figure_takes_the_day_that_stands_for_it_however_that_spells_it():
    first = (
        pairs(np.random.default_rng(0)).query("site == 'A1-A2'").assign(amplitude=1e-4, reason="")
    )
    second = first.assign(recording="sub-01_ses-2", site="A01-A02", n_trials=20, significant=True)
    contacts = pd.DataFrame({"name": first["channel"], "x": first["distance"], "y": 0.01, "z": 0})
    both, alone = (
        viz.plot_response_contacts(table, contacts, site="A1-A2")
        for table in (pd.concat([first, second]), second.assign(site="A1-A2"))
    )
    for figure in (both, alone):
        figure.canvas.draw()
    assert np.array_equal(both.canvas.buffer_rgba(), alone.canvas.buffer_rgba())
