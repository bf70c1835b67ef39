"""Comparisons, against SciPy's tests on the units' means, and under the null."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mne_carla as mc
from tests.benchmarks.comparisons import one_draw
from tests.measures.cohorts import DESIGNS, cohort


def rows(found):
    return found.set_index("measure")


def test_participants_are_the_unit_of_a_paired_test():
    table = cohort(0, "stim_current", 4, effect=1)
    table["clipped"] = table["channel"] == "A3"
    table["obscured"] = table["channel"] == "B3"
    found = rows(mc.compare_responses(table, "stim_current"))
    kept = table[~table["clipped"]].assign(site=lambda t: t["site"].str.partition("/")[0])
    kept["size"] = np.log(-kept["n1_amplitude"]).where(kept["significant"] & ~kept["obscured"])
    for measure, column, back in (("share", "significant", float), ("amplitude", "size", np.exp)):
        wide = kept.pivot(
            index=["participant", "site", "channel"], columns="stim_current", values=column
        )
        means = wide.dropna().groupby("participant").mean()
        test = stats.ttest_rel(means[0.004], means[0.002])
        expected = [*map(back, [*means.mean(), *test.confidence_interval()]), test.pvalue]
        ours = found.loc[measure, ["value_a", "value_b", "effect_low", "effect_high", "p_value"]]
        assert_allclose(ours.to_numpy(float), expected)
    assert found[["paired", "unit", "n_units"]].drop_duplicates().values.tolist() == [
        [True, "participant", 4]
    ]
    p_values = np.sort(found["p_value"])
    assert_allclose(np.sort(found["p_adjusted"]), np.maximum.accumulate(p_values * [3, 2, 1]))


def square(seed, leads="ABDEGH"):
    """Give every lead four contacts and a site, and each pair of leads its own latency."""
    rng = np.random.default_rng(seed)
    own = dict(zip(leads, rng.normal(0, 2e-3, len(leads))))
    pairs = itertools.product("XY", leads, range(1, 5))
    records = [(f"{a}1-{a}2", f"{b}{k}", 0.025 + own[b] + rng.normal(0, 2e-4)) for a, b, k in pairs]
    table = pd.DataFrame(records, columns=["site", "channel", "n1_latency"])
    return table.assign(significant=True, n1_amplitude=1e-4, lead=table["channel"].str[0])


def test_groups_of_whole_leads_get_students_test_on_the_leads():
    table = square(0).assign(zone=lambda t: t["lead"] < "D")
    means = table.groupby("lead")["n1_latency"].mean()
    test, found = stats.ttest_ind(means[:2], means[2:]), rows(mc.compare_responses(table, "zone"))
    ours = found.loc["latency", ["effect_low", "effect_high", "p_value"]].to_numpy(float)
    assert_allclose(ours, [*test.confidence_interval(), test.pvalue])
    assert (found["p_value"]["share"], found["effect"]["amplitude"]) == (1, pytest.approx(1))


def test_one_participants_conditions_get_the_jackknife_over_leads():
    table = cohort(1, "stim_current", 1)
    table["site"] = table["site"].str.partition("/")[0]
    wide = table.pivot(index=["site", "channel"], columns="stim_current", values="significant")
    change = wide[0.004].astype(int) - wide[0.002]
    ends = [change.index.get_level_values(k).str[0] for k in (0, 1)]
    without = [change[(ends[0] != lead) & (ends[1] != lead)].mean() for lead in set(ends[1])]
    freedom = min(1 / (end.value_counts(normalize=True) ** 2).sum() for end in ends) - 1
    t = change.mean() / np.linalg.norm(without - change.mean())
    found = rows(mc.compare_responses(table, "stim_current")).loc["share"]
    assert found["p_value"] == pytest.approx(2 * stats.t.sf(abs(t), freedom))
    turned = mc.compare_responses(
        table.sample(frac=1, random_state=0), "stim_current", levels=[0.004, 0.002]
    )
    assert_allclose(
        turned.loc[0, ["effect", "p_value"]].tolist(), [-change.mean(), found["p_value"]]
    )


def test_a_few_rows_on_both_sides_do_not_change_the_design():
    table = cohort(3, "group", 8).assign(group=lambda t: t["participant"] < "04")
    table["half"] = pd.cut(table["channel"].str[1:].astype(int), [0, 4, 99], labels=["near", "far"])
    stray = table[:1].assign(group=False, half="far")
    mixed = pd.concat([table, stray.astype({"half": table["half"].dtype})])
    found = mc.compare_responses(mixed, "half")
    assert (found["paired"][0], found["a"][0], found["n_units"][0]) == (False, "near", 8)
    with pytest.warns(RuntimeWarning, match="those with both values are left out: 00"):
        found = mc.compare_responses(mixed, "group", levels=np.array([False, True]))
    means = table.groupby("participant")["significant"].mean()
    assert found["effect"][0] == pytest.approx(means[1:4].mean() - means[4:].mean())


def test_too_few_leads_give_an_effect_and_no_test():
    table = square(0, "AB").assign(zone=lambda t: t["lead"] == "A")
    with pytest.warns(RuntimeWarning, match="no test of the share, amplitude, latency by zone"):
        found = mc.compare_responses(table, "zone")
    assert found["p_value"].isna().all() and found["effect"].notna().all()
    figure = mc.viz.plot_response_effects(found)
    assert figure.axes[0].texts[0].get_text() == "no test"


def test_figures():
    table = cohort(2, "stim_current", 1, effect=1)
    found = mc.compare_responses(table, "stim_current")
    effects = mc.viz.plot_response_effects(found)
    interval = effects.axes[2].lines[1].get_xdata()
    assert_allclose(interval, 1e3 * found.loc[2, ["effect_low", "effect_high"]].to_numpy(float))
    assert effects.axes[0].get_yticklabels()[0].get_text() == "4 mA\nagainst 2 mA"
    currents = mc.viz.plot_response_currents(table)
    shares = 100 * table.groupby("stim_current")["significant"].mean()
    assert_allclose(currents.axes[1].lines[-1].get_xydata(), np.c_[[2, 4], shares])
    with pytest.raises(ValueError, match="two currents"):
        mc.viz.plot_response_currents(table.query("stim_current == 0.002"))


@pytest.mark.parametrize(
    ("by", "options", "message"),
    [
        ("leads", {}, "Did you mean 'lead'"),
        ("significant", {}, "needs two values"),
        ("channel", {}, "has 24 values"),
        ("lead", {"levels": ["A", "Z"]}, "got 'Z'"),
        ("lead", {"amplitude": "rms"}, "no column 'rms'"),
    ],
)
def test_errors(by, options, message):
    with pytest.raises(ValueError, match=message):
        mc.compare_responses(square(0), by, **options)


@pytest.mark.slow
@pytest.mark.parametrize("by", list(DESIGNS.values())[:3])
def test_under_the_null(by):
    """One participant is the hard case. Taking the pairs as independent errs most of the time."""
    p_values = np.array([one_draw(seed, by, 1, 0.0) for seed in range(150)])
    assert np.mean(p_values[:, :3] < 0.05) <= 0.06
    assert np.mean(p_values[:, 3] < 0.05) > 0.5
