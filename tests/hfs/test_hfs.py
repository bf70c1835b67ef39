"""Responses during stimulation trains."""

import shutil
import warnings

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, spatial, stats

import mne_carla as mc
from mne_carla import hfs, viz
from mne_carla.cli._main import main
from mne_carla.simulation import simulate_trains, write_trains_bids
from tests.helpers import NASTY
from tests.writers import write_edf

F0 = 43.2
CLEAN = {"n_channels": 3, "n_responsive": 1, "noise": False, "line_freq": None}


@pytest.fixture(scope="module")
def run():
    return simulate_trains(n_trains=3, sfreq=2048)


@pytest.fixture(scope="module")
def responses(run):
    return hfs.compute_responses(*run, stim_freq=F0)


def responds(responses):
    return np.array(
        [ch in names.split(",") for ch, names in zip(responses["channel"], responses["responsive"])]
    )


def test_finds_the_responders(run, responses):
    assert responses["significant"][responds(responses)].tolist() == [True] * 12
    assert responses["significant"][~responds(responses)].mean() < 0.05
    assert responses["amplitude"][~responds(responses)].abs().max() < 1e-6
    assert list(responses.columns[:6]) == [
        "onset",
        "channel",
        "amplitude",
        "z",
        "p_value",
        "significant",
    ]
    assert responses["amplitude"].isna().sum() == (responses["reason"] == "stimulated").sum() == 6


def test_equals_the_papers_steps(run):
    raw, trains = run
    x, onset = raw.get_data()[:, : 11 * 2048], trains["onset"][0]
    freqs = np.fft.rfftfreq(x.shape[1], 1 / 2048)
    passed = np.any([np.abs(freqs - k * F0) <= 2 for k in range(1, 6)], axis=0)
    y = np.fft.irfft(np.fft.rfft(signal.detrend(x)) * passed)

    def rms(start, length):
        return np.sqrt(
            np.mean(y[:, round((onset + start) * 2048) :][:, : round(length * 2048)] ** 2, axis=1)
        )

    a, b = (np.array([rms(start + 0.1 * k, 0.2) for k in range(19)]) for start in (0.25, -2.25))
    found = hfs.compute_responses(raw, [onset], stim_freq=F0)
    # An ideal filter's rim falls between other frequency bins on another stretch.
    assert_allclose(found["amplitude"], rms(0.25, 2) - rms(-2.25, 2), rtol=0.01, atol=1e-7)
    assert_allclose(found["z"], (a.mean(0) - b.mean(0)) / b.std(0, ddof=1), rtol=0.2, atol=0.5)
    assert_allclose(found["p_value"].min(), stats.ranksums(a, b).pvalue.min())


@pytest.mark.slow
def test_figure_3():
    raw, trains = simulate_trains(**CLEAN, amplitude=0)
    freqs, power = signal.periodogram(raw.get_data(tmin=4.25, tmax=8.75)[0], 4096, "hann")
    lines = np.array([power[np.abs(freqs - k * F0 / 2) <= 2].sum() for k in range(1, 12)])
    assert lines[1::2].max() < 1e-6 * lines[::2].min()

    frequency, time = np.empty((2, 5, 5))
    for i, width in enumerate(np.arange(1, 6) / 10 / F0):
        for j, latency in enumerate(np.linspace(0.3, 0.8, 5) / F0):
            raw, trains = simulate_trains(
                **CLEAN, artefact=500e-6, amplitude=50e-6, width=width, latency=latency
            )
            frequency[i, j] = hfs.compute_responses(raw, trains, stim_freq=F0)["amplitude"][2]
            time[i, j] = hfs.compute_time_domain(raw, trains, stim_freq=F0)["amplitude"][2]
    assert (np.ptp(frequency, axis=1) < 0.02 * frequency.mean(axis=1)).all()
    assert_allclose(
        frequency[2], 50e-6 / np.sqrt(2), rtol=0.04
    )  # this wide, the response is a sinusoid
    assert (time[:3] < 1.04 * frequency[:3]).all()
    assert time[0, 2] > 0.97 * frequency[0, 2]  # narrow, and far from the pulses
    # Narrow, and reaching into the blanked time: it keeps the power that lies outside it.
    lags = np.linspace(0.3, 1.3, 5000, endpoint=False) / F0
    wave = (lags * F0 - 0.8) * np.exp(-((lags * F0 - 0.8) ** 2) / 0.02)
    kept = (lags < 1 / F0 - 0.0015) | (lags > 1 / F0 + 0.0035)
    share = np.sqrt(kept.mean() * wave[kept].var() / wave.var())
    assert time[0, 4] / frequency[0, 4] == pytest.approx(share, abs=0.02)
    assert share < 0.93
    assert np.ptp(time[1]) > 5 * np.ptp(frequency[1])


def test_phase_locking(run, responses):
    locking = hfs.compute_phase_locking(*run, stim_freq=F0)
    assert locking["plv"][responds(responses)].min() > 0.99
    assert (
        max(locking["plv"][~responses["significant"]].mean(), locking["plv_baseline"].mean()) < 0.45
    )


@pytest.mark.parametrize(
    ("stim_freq", "sfreq"), [(43.2, 4096), (50, 1000), (11, 2048), (130, 4096)]
)
@pytest.mark.parametrize("alternating", [True, False])
def test_estimates(stim_freq, sfreq, alternating):
    raw, trains = simulate_trains(
        n_channels=6, stim_freq=stim_freq, sfreq=sfreq, alternating=alternating
    )
    found = hfs.estimate_stimulation(raw, trains).iloc[0]
    assert (found["stim_freq"], found["alternating"]) == (
        pytest.approx(stim_freq, abs=0.02),
        alternating,
    )


@pytest.mark.parametrize(
    ("options", "stim_freq", "message"),
    [
        ({"alternating": False}, F0, "A1-A2 at 4.00 s do not alternate"),
        ({"stim_freq": 50}, 50, "mains at 50, 100"),
        ({}, 45, "43.2 Hz"),
        ({"clip": (-3e-4, 3e-4)}, F0, "clipped during A1-A2"),
    ],
)
def test_warnings(options, stim_freq, message):
    with pytest.warns(RuntimeWarning, match=message):
        hfs.compute_responses(*simulate_trains(n_channels=6, **options), stim_freq=stim_freq)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda raw, t: (raw.copy().crop(3), [t - 3]), "too little baseline"),
        (lambda raw, t: (raw.copy().crop(0, 5.5), [t]), "cut short"),
        (lambda raw, t: (raw, pd.DataFrame({"onset": [t], "duration": 1.0})), "cut short"),
        (lambda raw, t: (*simulate_trains(duration=1.2)[:1], [t]), "cut short"),
        (lambda raw, t: (raw, [t, t + 6]), "another train in its baseline"),
        (lambda raw, t: (raw, [t + 7.5]), "starts after its onset"),
    ],
)
@pytest.mark.parametrize("reference", [None, "bipolar"])
def test_trains_that_cannot_be_scored(run, change, reason, reference):
    raw, onsets = change(run[0], run[1]["onset"][0])
    with pytest.warns(RuntimeWarning, match=rf"Not scored: the train at \d+\.\d\d s \({reason}\)"):
        table = hfs.compute_responses(raw, onsets, stim_freq=F0, reference=reference)
    last = table[table["onset"] == table["onset"].max()]
    assert (set(last["reason"]), last["amplitude"].count(), last["significant"].any()) == (
        {reason},
        0,
        False,
    )
    assert last["channel"].iloc[0] == ("A1-A2" if reference else "A1")


def test_lazy_reading_on_a_reference(run, tmp_path, monkeypatch):
    raw, trains = run
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    lazy, spans = mne.io.read_raw(tmp_path / "a_raw.fif"), []
    read = lazy.get_data
    monkeypatch.setattr(
        lazy, "get_data", lambda **kw: spans.append(kw["stop"] - kw["start"]) or read(**kw)
    )
    found = hfs.compute_responses(lazy, trains[1:2], stim_freq=None, reference="bipolar")
    expected = hfs.compute_responses(mc.Bipolar().fit_transform(raw), trains[1:2], stim_freq=None)
    pd.testing.assert_frame_equal(found, expected)
    assert (len(spans), spans[0] < 9 * 2048, lazy.preload) == (1, True, False)
    assert list(found["channel"][found["reason"] == "stimulated"]) == ["B1-B2", "B2-B3"]


def contacts_in_a_row(names):
    return pd.DataFrame({"name": names, "x": 0.005 * np.arange(len(names)), "y": 0.0, "z": 0.01})


def upper_quartile(responses):
    amplitudes = sorted(responses["amplitude"][responses["significant"]], reverse=True)
    return [value for value in amplitudes if value >= np.percentile(amplitudes, 75)]


def test_networks(run, responses):
    matrix = hfs.compute_matrix(responses)
    assert list(matrix.columns) == run[0].ch_names
    significant = responses["significant"].to_numpy().reshape(3, 20)
    assert_allclose(matrix, responses["amplitude"].to_numpy().reshape(3, 20) * significant)
    assert_allclose(hfs.compute_outdegree(responses), significant.sum(axis=1) / 18)
    assert list(hfs.strongest_connections(responses)["amplitude"]) == upper_quartile(responses)
    first = hfs.add_distances(responses, contacts_in_a_row(run[0].ch_names))[:20]
    assert_allclose(first["distance"], np.abs(np.arange(20) - 0.5) * 0.005)
    assert list(first["range"]) == ["short"] * 7 + ["long"] * 13


def test_pooling():
    trains = pd.DataFrame(
        {
            "participant": list("aaaaabb"),
            "onset": [1, 2, 3, 4, 5, 1, 2],
            "stim_site": ["s1", "s1", "s2", "s3", "s4", "s1", "s2"],
            "stim_current": [2, 1, 3, 4, 9, 5, 9],
            "stim_label": list("xxxyyyy"),
            "kind": ["motor"] * 4 + ["n/a", "motor", "visual"],
            "flash": [1, 1, 1, 1, 1, 0, np.nan],
        }
    )
    with pytest.warns(RuntimeWarning, match="flash, visual"):
        thresholds = hfs.pool_thresholds(trains, effect=["kind", "flash"], min_stimulations=4)
    assert thresholds.to_numpy().tolist() == [["motor", "x", 2, 2, 1], ["motor", "y", 4.5, 2, 2]]
    with pytest.warns(RuntimeWarning, match="motor"):  # five trains, but four sites
        assert hfs.pool_thresholds(trains, effect="kind").empty
    both = pd.concat(
        [
            trains.assign(area=area, amplitude=scale * trains["stim_current"])
            for area, scale in [("V1", 1), ("V2", 10)]
        ]
    )
    pooled = hfs.pool_responses(both, effect="flash", region="area", min_participants=1)
    assert pooled.to_numpy().tolist() == [["flash", "V1", 3.8, 5, 1], ["flash", "V2", 38, 5, 1]]


def test_figures(run, responses, tmp_path):
    best = responses.loc[responses["amplitude"].idxmax()]
    where = run[0], best["onset"], best["channel"]
    _, train, response, artefact = viz.plot_train_spectrum(*where, stim_freq=F0).axes[0].lines
    assert_allclose([response.get_xdata()[0], artefact.get_xdata()[1]], [F0, 1.5 * F0])
    near = np.abs(train.get_xdata() - F0) < 10
    assert train.get_xdata()[near][train.get_ydata()[near].argmax()] == pytest.approx(F0, abs=0.5)
    mesh = viz.plot_train_tfr(*where, stim_freq=F0).axes[0].collections[0].get_array()
    assert mesh[22, 70] > mesh[22, 10] + 20  # 44 Hz, during and before

    assert_allclose(
        viz.plot_train_matrix(responses).axes[0].images[0].get_array().filled(np.nan),
        hfs.compute_matrix(responses) * 1e6,
    )
    strongest = np.sort(upper_quartile(responses)) * 1e6
    assert_allclose(viz.plot_train_circle(responses).axes[0].collections[0].get_array(), strongest)
    lines = (
        viz.plot_train_contacts(responses, contacts_in_a_row(run[0].ch_names))
        .axes[1]
        .collections[0]
    )
    assert_allclose(lines.get_segments()[-1][1], [5 * run[0].ch_names.index(best["channel"]), 10])

    points = np.random.default_rng(0).normal(size=(200, 3))
    points *= 50 / np.linalg.norm(points, axis=1, keepdims=True)
    nibabel.freesurfer.write_geometry(
        tmp_path / "lh.pial", points, spatial.ConvexHull(points).simplices
    )
    palette = np.array([[255, 0, 0, 0], [0, 255, 0, 0]])
    nibabel.freesurfer.write_annot(
        tmp_path / "lh.annot", (points[:, 1] > 0).astype(int), palette, ["back", "front"]
    )
    faces = (
        viz.plot_regions({"front": 2.0}, tmp_path / "lh.pial", tmp_path / "lh.annot")
        .axes[1]
        .collections[0]
    )
    middles, colours = (
        np.array([path.vertices[:3, 0].mean() for path in faces.get_paths()]),
        faces.get_facecolor(),
    )
    hues = colours[middles > 20, :3] / colours[middles > 20, 2:3]
    assert_allclose(hues - np.array([0.267, 0.005, 0.329]) / 0.329, 0, atol=0.01)  # the darkest
    assert_allclose(colours[middles < -20, 0], colours[middles < -20, 2])  # gray


@pytest.mark.slow
def test_report_and_batch(run, tmp_path):
    raw, trains = run
    write_trains_bids(
        raw, trains.assign(effect=NASTY, flash=[0, 1, 1], duration=[5, 5, 1]), tmp_path / "bids"
    )
    words = [str(tmp_path / "bids"), str(tmp_path / "out"), "participant", "--trains"]
    assert main(words) == 0
    stored = mc.read_derivatives(tmp_path / "out").responses
    expected = hfs.compute_responses(raw, trains[:2], stim_freq=None, reference="bipolar")
    assert_allclose(stored["amplitude"][:36], expected["amplitude"], rtol=1e-4, atol=1e-10)
    assert (set(stored["effect"]), stored["flash"].sum(), stored["distance"].count()) == (
        {NASTY},
        36,
        54,
    )
    assert_allclose(hfs.compute_outdegree(stored), [*hfs.compute_outdegree(expected), np.nan])
    page = next((tmp_path / "out").rglob("*.html")).read_text()
    assert ("not scored: cut short" in page, page.count("image/svg+xml;base64")) == (True, 5)
    assert list(mc.run_batch(*words[:2], trains=True)["status"]) == ["up to date"]
    assert main([*words, "--stim-freq", "43.2"]) == 2


def test_real_sidecars(shared, tmp_path):
    root = shutil.copytree(
        shared / "openneuro" / "ds005169", tmp_path / "bids", copy_function=shutil.copyfile
    )
    events = next(root.rglob("*_events.tsv"))
    train = hfs.read_trains(events).iloc[0]
    assert list(train[["onset", "stim_site", "stim_current", "sym_elementary", "participant"]]) == [
        8,
        "B'03-B'04",
        0.00075,
        1,
        "01",
    ]
    assert train["stim_x"] == pytest.approx(-0.0389, abs=1e-4)  # between B'02 and B'09

    names = list(mc.read_contacts(events)["name"])
    raw, truth = simulate_trains(n_channels=29, stim_freq=50, line_freq=None)
    data = np.pad(raw.get_data() * 1e6, [(0, 0), (4 * 4096, 6 * 4096)], mode="edge")
    events.parent.chmod(0o755)
    write_edf(events.with_name(events.name.replace("events.tsv", "ieeg.edf")), data, names, 4096)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mc.run_batch(root, tmp_path / "out", trains=True, report=False)
    assert ["mains at 50" in str(item.message) for item in caught] == [True]
    stored = mc.read_derivatives(tmp_path / "out").responses
    expected = {names[raw.ch_names.index(name)] for name in truth["responsive"][0].split(",")}
    assert set(stored["channel"][stored["significant"]]) == expected & set(
        stored.dropna(subset="z")["channel"]
    )
    assert stored["distance"].between(0, 0.15).all()


@pytest.mark.parametrize("drift", [0, 1e-4])
def test_artefact_alone_is_no_response(background, drift):
    runs = [
        simulate_trains(
            background=background, n_responsive=0, artefact=2e-3, drift=drift, random_state=k
        )
        for k in range(3)
    ]
    table = pd.concat([hfs.compute_responses(*run, stim_freq=F0) for run in runs])
    assert table["significant"].mean() < 0.01
