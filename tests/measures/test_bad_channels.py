"""Broken contacts are suggested, and those that spike or respond are not."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_carla as mc
from tests.batch import small
from tests.batch.helpers import command
from tests.helpers import make_raw
from tests.own import NAMES, SITES, cut, recording

BROKEN = {"LH7": "noisy", "LT1": "mains", "LT6": "disconnected", "RF1": "disconnected"}


def broken(sfreq=512):
    raw, events = recording(sfreq)
    data, rng, row = raw.get_data(), np.random.default_rng(1), NAMES.index
    data[row("LH7")] += rng.normal(0, 2e-4, raw.n_times)
    data[row("LT1")] += 1e-3 * np.sin(2 * np.pi * 50.1 * raw.times)
    data[row("LT6")] = rng.normal(4e-3, 3e-7, raw.n_times)
    data[row("RF1")] = np.nan
    spike = 1e-3 * np.exp(-0.5 * (np.arange(-40, 41) / (0.01 * sfreq)) ** 2)
    data[row("RF8")] += np.convolve(rng.random(raw.n_times) < 3 / sfreq, spike, "same")
    return mne.io.RawArray(data, raw.info), events


@pytest.mark.parametrize("sfreq", [256, 2048])
def test_each_kind_is_found_in_a_raw_and_in_epochs(sfreq):
    raw, events = broken(sfreq)
    before = raw.get_data()
    for inst in (raw, cut(raw, events, preload=False), cut(raw, events).crop(0)):
        table = mc.find_bad_channels(inst)
        assert dict(zip(table["channel"], table["reason"])) == BROKEN
        assert not inst.info["bads"]
    assert_array_equal(raw.get_data(), before)


def test_the_figure_is_a_ratio_to_the_median_channel():
    raw = make_raw(NAMES, 20000)
    raw.apply_function(lambda signal: 12 * signal, "LT4")
    raw.apply_function(lambda signal: signal / 50, "RF2")
    table = mc.find_bad_channels(raw)
    assert_allclose(table["value"], [12, 1 / 50], rtol=0.1)
    assert mc.find_bad_channels(raw, noise_ratio=20, flat_ratio=0.01).empty
    raw.info["bads"] = ["LT4"]
    assert list(mc.find_bad_channels(raw)["channel"]) == ["RF2"]


def test_a_relay_breaks_no_contact_and_a_late_break_counts():
    raw, events = recording(512)
    data, third = raw.get_data(), events[16, 0] - 400
    data[[NAMES.index("RF4"), NAMES.index("RF5")], third:] = 0
    data[NAMES.index("LH9"), third:] *= 30
    notes = mne.Annotations(events[:, 0] / 512, 0, np.repeat(list(SITES), 8))
    raw = mne.io.RawArray(data, raw.info).set_annotations(notes)
    for inst in (raw, cut(raw, events)):
        table = mc.find_bad_channels(inst)
        assert list(table["channel"]) == ["LH9"]
        assert 0.25 <= table["share"][0] <= 0.5


def test_real_backgrounds(shared, background):
    assert mc.find_bad_channels(background).empty
    for name, expected in {"loud_1": [], "loud_2": ["5", "26", "49"]}.items():
        data = np.load(shared / "background" / f"{name}.npz")["data"]
        raw = mne.io.RawArray(data, mne.create_info(len(data), 256, "seeg"))
        assert list(mc.find_bad_channels(raw)["channel"]) == expected


def test_bad_input(epochs):
    with pytest.raises(TypeError, match="Epochs or a Raw"):
        mc.find_bad_channels(epochs.average())
    with pytest.raises(ValueError, match="noise_ratio"):
        mc.find_bad_channels(epochs, noise_ratio=0.5)
    with pytest.warns(RuntimeWarning, match="No channel could be judged"):
        assert mc.find_bad_channels(epochs, picks=["B1", "B2"]).empty


@pytest.mark.slow
def test_the_command_suggests_and_does_not_mark(tmp_path):
    data = small.microvolts()
    data[small.NAMES.index("K2")] += np.random.default_rng(0).integers(-900, 900, data.shape[1])
    command(small.export(tmp_path, data=data), tmp_path / "out")
    found = mc.read_derivatives(tmp_path / "out" / "derivatives")
    assert list(found.notices.query("code == 'contact_noisy'")["channel"]) == ["K2"]
    assert "K2" not in found.read_epochs("H1-H2").info["bads"]
    (report,) = (tmp_path / "out").rglob("sub-*_report.html")
    assert "Each suspect contact (orange)" in report.read_text(encoding="utf-8")
