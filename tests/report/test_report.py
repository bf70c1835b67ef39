import html
import json
import re

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla.report import add_carla, add_contamination, add_reference_comparison, make_report
from mne_carla.simulation import simulate_ccep
from tests.helpers import NASTY, with_nasty_names
from tests.report.browser import opened, unpack


def text_of(report):
    return html.unescape(re.sub(r"<[^>]+>", " ", "".join(report.html)))


def titles_of(report):
    """List the titles within the sections."""
    return [
        html.unescape(title.strip())
        for part in report.html
        for title in re.findall(r'class="text-decoration-none">(.*?)</a>', part, re.DOTALL)[1:]
    ]


@pytest.fixture(scope="module")
def whole():
    epochs, _ = simulate_ccep(
        n_channels=30, sites=3, sfreq=500, amplitude=3e-4, global_amplitude=[0, 0, 3e-4]
    )
    epochs = with_nasty_names(epochs)
    carla = mc.CARLA(n_boot=50, anchor="median", window=(0.02, 0.25), verbose="error").fit(epochs)
    with mne.use_log_level("warning"):
        return make_report(carla, epochs), carla, epochs


def test_responses_first_and_methods_last(whole):
    report, carla, epochs = whole
    titles = report.get_contents()[0]
    assert titles[:6] == ["Summary", "Responses", "Network", "Sites", "Overview", "Site C1-C2"]
    assert titles[-1] == "Methods"
    assert "Contamination at C1-C2" in titles
    result, r2 = carla.results_["C1-C2"], mc.compute_r2(epochs, window=(0.02, 0.25))["C1-C2"].mean
    assert re.search(
        rf"Notices\s+C1-C2\s+12\s+{len(result.channels)} of 26\s+{r2:.3f}\s+\S+\s+yes",
        text_of(report),
    )
    for fact in (
        "from 20 to 250 ms",
        "60 Hz",
        "50 bootstrap",
        "median channel",
        "1 of 3 sites",
        "407, 110153",
    ):
        assert fact in text_of(report)
    assert NASTY in text_of(report)
    assert "<b>x" not in "".join(report.html)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("reference", "phrase"),
    [
        ("consensus", "unpublished"),
        ("bipolar", "bipolar montage"),
        (mc.Monopolar("C5"), "re-referenced to C5"),
        (mc.ICAReference(n_components=3, verbose="error"), "Broad components"),
        (mc.Grouped(mc.LowVarianceAverage(verbose="error"), by="lead"), "reference of the group B"),
    ],
)
def test_any_reference(epochs, reference, phrase):
    report = mne.Report()
    add_carla(report, reference, epochs[:12])
    assert phrase in text_of(report)


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("carla", ["--method auto"]),
        (
            "auto",
            [
                "So CARLA was used",
                "So the consensus was used",
                "At 1 of 2 sites (A1-A2) the hardware reference was neutral, and CARLA was used",
                "At 1 of 2 sites (B1-B2) the hardware reference responded",
                "bridging the stimulus artefact",
            ],
        ),
    ],
)
@pytest.mark.slow
def test_what_is_said_of_a_contaminated_site(name, phrases):
    options = {"amplitude": 3e-4, "global_amplitude": [0, 3e-4], "n_cancelling": 6}
    epochs, _ = simulate_ccep(sites=2, sfreq=500, realistic=True, **options)
    report = mne.Report()
    add_carla(report, mc.make_reference(name, verbose="error"), epochs)
    assert not [phrase for phrase in phrases if phrase not in text_of(report)]
    assert "ConsensusAverage" not in text_of(report)


@pytest.mark.slow
def test_comparison_and_contamination(epochs):
    report = mne.Report()
    with pytest.warns(RuntimeWarning, match="3 sites.*cannot succeed"):
        add_reference_comparison(
            report, epochs, {NASTY: None, "mean": "average"}, measures=["r2", "correlation"]
        )
    add_contamination(report, epochs[:12])
    assert titles_of(report) == [
        "Across sites: r2",
        "Across sites: correlation",
        "R² at A1-A2",
        "Findings",
        "Site A1-A2",
    ]
    median = mc.compare_references(epochs, ["average"])["value"].median()
    assert f"{median:.3g}" in text_of(report)
    assert "not by itself the best" in text_of(report)
    assert "<b>x" not in "".join(report.html)
    assert not plt.get_fignums()


@pytest.mark.slow
def test_in_a_browser(whole, tmp_path):
    with opened(whole[0], tmp_path) as page:
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        link = page.locator("table").get_by_role("link", name=NASTY, exact=True)
        target = f"document.querySelector('{link.get_attribute('href')}')"
        assert page.evaluate(f"{target}.getBoundingClientRect().top") > 1000
        link.click()
        page.wait_for_function(f"Math.abs({target}.getBoundingClientRect().top - 150) < 150")
        assert NASTY in page.evaluate(f"{target}.innerText")
        # The matrices of R² are drawn, before and after, with their diagonal at the scale's top.
        for title in ("As recorded: mean R²", "Re-referenced: mean R²"):
            canvas = page.locator(f":target canvas[aria-label^='{title}']")
            page.wait_for_function("canvas => canvas.height > 0", arg=canvas.element_handle())
            pixel = "x => [...x.getContext('2d').getImageData(66, 48, 1, 1).data]"
            assert canvas.evaluate(pixel) == [253, 231, 36, 255]


@pytest.mark.slow
def test_the_site_figures_have_the_r2_and_no_locked_mains():
    epochs, _ = simulate_ccep(n_channels=24, sfreq=500, locked_mains=1e-4, amplitude=3e-4)
    report, carla = mne.Report(), mc.CARLA(n_boot=10, verbose=False).fit(epochs)
    add_carla(report, carla, epochs, detect=False)
    panels = json.loads(re.search(r'application/json">(.*?)</script>', "".join(report.html))[1])
    for panel, stage in zip(panels[3:5], (epochs, carla.transform(epochs))):
        expected = mc.compute_r2(stage)["A1-A2"].matrix
        lower = expected[np.tril_indices(len(expected))]
        assert_allclose(unpack(panel["layers"][0]["values"])[0], lower, atol=0.005)
    for panel in panels[:3]:
        size = float(panel["ylabel"].split()[1])
        before_the_pulse = size * unpack(panel["layers"][0]["values"])[:, :15]
        assert np.abs(np.diff(before_the_pulse)).mean() < 3  # µV; with the mains it is over 50
    assert "drawn without mains" in text_of(report)


@pytest.mark.slow
@pytest.mark.parametrize("method", [mc.CARLA(verbose="error"), mc.Bipolar()])
def test_a_page_is_the_same_after_another_site(simulated, method):
    def page(site):
        report = mne.Report()
        add_carla(report, method, simulated[0][site], detect=False)
        return re.findall(r'application/json">.*?</script>', "".join(report.html))

    first = page("A1-A2")
    assert page("B4-B5") != first
    assert page("A1-A2") == first


def test_a_warning_while_measuring_is_in_the_report_too(monkeypatch):
    from mne_carla.measures.r2 import R2

    def compute(self, site, original=R2.compute):
        mne.utils.warn("The measure has a doubt.")
        return original(self, site)

    monkeypatch.setattr(R2, "compute", compute)
    epochs, _ = simulate_ccep(n_channels=30, sfreq=250)
    with pytest.warns(RuntimeWarning, match="has a doubt"):
        mc.report.add_carla(page := mne.Report(), "average", epochs, detect=False)
    assert "The measure has a doubt." in "".join(page.html)
