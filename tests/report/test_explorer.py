import json
import re

import mne
import numpy as np
import pytest

import mne_carla as mc
from mne_carla.report import make_report
from mne_carla.simulation import simulate_ccep
from tests.helpers import NASTY, with_nasty_names
from tests.measures.test_clipping import overloaded
from tests.report.browser import large_report, opened, part, press, unpack


@pytest.fixture(scope="module")
def made():
    options = {"amplitude": 3e-4, "global_amplitude": [0, 0, 3e-4], "n_responsive": 6}
    epochs = with_nasty_names(simulate_ccep(n_channels=30, sites=3, sfreq=500, **options)[0])
    epochs.rename_channels({"C9": "</script>"})
    with mne.use_log_level("error"):
        reference = mc.ConsensusAverage().fit(epochs)
        clean = reference.transform(epochs)
        return make_report(reference, epochs), epochs, clean, mc.detect_responses(clean)


def test_the_traces_are_those_of_the_trials(made):
    report, epochs, clean, _ = made
    data = json.loads(re.search(r'data-part="data">(.*?)</script>', report.html[1])[1])
    traces = next(site for site in data["sites"] if site["name"] == "C1-C2")["traces"]
    values = unpack(traces)
    times = np.linspace(*traces["times"], values.shape[1])
    recorded, trials = (
        stage["C1-C2"].apply_baseline((-0.04, -0.01)).get_data(traces["channels"]) * 1e6
        for stage in (epochs, clean)
    )
    halves, spread = trials[::2].mean(0) - trials[1::2].mean(0), trials.std(axis=0, ddof=1)
    for k, signals in enumerate([recorded.mean(0), trials.mean(0), halves, spread]):
        expected = [np.interp(times, epochs.times, signal) for signal in signals]
        error = (values[k::4] - np.array(expected))[:, times > 0.02]
        error -= error.mean(axis=1, keepdims=True)  # the baselines differ by a few samples
        assert np.median(np.abs(error)) < 0.05 * np.abs(values[k::4]).mean()


def test_without_detection(epochs):
    for report in (
        make_report("average", epochs[:12], detect=False),
        make_report("average", epochs[:12].crop(-0.1)),
    ):
        assert 'class="carla-explorer"' not in "".join(report.html)
        assert "A point per site" not in "".join(report.html)


@pytest.mark.slow
def test_in_a_browser(made, tmp_path):
    report, *_, table = made
    with opened(report, tmp_path) as page:
        matrix, pair, facts = (
            page.locator(f"[data-part={k}]") for k in ("matrix", "pair", "facts")
        )
        entries = page.locator("#toc a").all_inner_texts()
        assert entries[:2] == ["Summary", "Responses"]
        assert {f"Site {site}" for site in table["site"]} <= set(entries)
        matrix.focus()
        for key in ("PageUp", "Home"):
            page.keyboard.press(key)
        seen, pictures, rows = {}, set(), table.set_index(["site", "channel"])
        for _ in range(3):
            for _ in range(30):
                seen[tuple(pair.text_content().split(" → "))] = facts.text_content()
                pictures.add(page.locator("[data-part=plot]").evaluate("x => x.toDataURL()"))
                page.keyboard.press("ArrowRight")
            for key in ("ArrowDown", "Home"):
                page.keyboard.press(key)
        assert set(seen) == set(rows.index)
        assert (NASTY, "</script>") in seen
        assert len(pictures) == rows["significant"].count() + 1
        for key, row in rows.iterrows():
            if row["reason"]:
                assert row["reason"] in seen[key]
            elif row["significant"]:
                size, time = re.search(r"First peak: (\S+) µV at (\S+) ms", seen[key]).groups()
                assert float(size) == pytest.approx(row["amplitude"] * 1e6, rel=0.01)
                assert float(time) == pytest.approx(row["latency"] * 1e3, rel=0.01)
            else:
                assert seen[key].startswith("Not significant")
                assert f"p = {row['p_value']:.3g};" in seen[key]

        box, at = page.locator("[data-part=cursor]").bounding_box(), pair.text_content()
        page.mouse.move(box["x"] + 4.5 * box["width"], box["y"] - 0.5 * box["height"])
        assert (at, pair.text_content()) == ("C1-C2 → </script>", "B1-B2 → A3")
        picture = matrix.evaluate("x => x.toDataURL()")
        page.get_by_label("Colour by").select_option("latency")
        assert matrix.evaluate("x => x.toDataURL()") != picture
        matrix.press("Enter")
        assert "B1-B2" in page.locator(":target").inner_text()


@pytest.mark.slow
def test_a_hundred_sites_of_200_channels(tmp_path):
    with opened(large_report(), tmp_path) as page:
        press(page, "n", *["PageDown"] * 10, "End")
        assert part(page, "pair") == "S99 → T10"
        assert 350 < page.locator("[data-part=cursor]").bounding_box()["y"] < 620
    assert (tmp_path / "report.html").stat().st_size < 40e6


def test_the_sentences_say_what_is_local_clipped_and_could_have_been_missed():
    epochs, auto = overloaded(500)[0], mc.make_reference("auto")
    table = mc.detect_responses(auto.fit_transform(epochs))
    text = "".join(make_report(auto, epochs).html)
    usual = table.query("not significant")["detectable"].median() * 1e6
    (verdict,) = mc.check_contamination(epochs).values()
    assert f"a response under {usual:.0f} µV could have been missed" in text
    assert f"{table['local'].sum()} are local" in text
    assert "reached its limit in 3 pairs, of which 3 could not be tested" in text
    assert f"no, or under {np.ceil(verdict.rms_limit * 1e6):.0f} µV" in text
