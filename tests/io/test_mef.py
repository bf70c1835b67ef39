"""The two ways of reading MEF3, against what pymef wrote."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mne_carla.io._mef import MefSignal
from tests.writers import write_mef

DATA = np.random.default_rng(0).integers(-3000, 3000, (2, 6000))
ROWS = np.arange(2)


def opened(folder, sfreq=1000, password="", **options):
    path = Path(folder) / "a.mefd"
    write_mef(path, DATA, ["A1", "A2"], sfreq, password=password, **options)
    return MefSignal(path, password, lambda _: "seeg")


@settings(max_examples=25, deadline=None)
@given(
    sfreq=st.sampled_from([256, 499.907, 2048, 4800, 32000]),
    early=st.sampled_from([0, 0, 7, -7, 60, 150, 1000]),
    spans=st.lists(st.tuples(st.integers(0, 5999), st.integers(0, 3000)), min_size=1, max_size=8),
)
def test_stamps_that_are_a_little_off_cost_no_sample(sfreq, early, spans):
    with tempfile.TemporaryDirectory() as folder:
        signal = opened(folder, sfreq, early=early, n_segments=3, factor=-0.25)
        for start, length in spans:
            stop = min(6000, start + length)
            assert_array_equal(signal.read(ROWS, start, stop), -0.25 * DATA[:, start:stop])


def test_pymef_is_needed_only_around_an_uneven_stamp(tmp_path):
    signal = opened(tmp_path, early=2000, n_segments=2)
    for span in [(0, 2900), (3100, 6000)]:
        assert_array_equal(signal.read(ROWS[::-1], *span), DATA[::-1, slice(*span)])
    assert "_session" not in vars(signal)
    assert_array_equal(signal.read(ROWS, 2990, 2999), DATA[:, 2990:2999])
    assert "_session" in vars(signal)


@pytest.mark.parametrize("early", [0, 2000])
@pytest.mark.parametrize("factor", [0.0, np.nan])
def test_a_factor_that_is_not_set(tmp_path, factor, early):
    signal = opened(tmp_path, factor=factor, early=early, n_segments=2)
    assert_array_equal(signal.read(ROWS, 0, 6000), DATA)


@pytest.mark.parametrize("early", [0, 2000])
def test_each_segment_has_its_own_factor(tmp_path, early):
    signal = opened(tmp_path, factor=[0.5, 2.0], early=early, n_segments=2)
    assert_array_equal(signal.read(ROWS, 5, 5000), (DATA * np.repeat([0.5, 2], 3000))[:, 5:5000])


def test_channels_with_gaps_of_their_own(tmp_path):
    write_mef(tmp_path / "b.mefd", DATA[:1], ["A3"], 1000, gap=(2000, 2500))
    path = opened(tmp_path).path
    (tmp_path / "b.mefd" / "A3.timd").rename(path / "A3.timd")
    signal, expected = MefSignal(path, None, lambda _: "seeg"), DATA[[0, 0, 1]].astype(float)
    expected[1, 2000:2500] = np.nan
    assert_array_equal(signal.read(np.array([0, 2, 1]), 0, 6000), expected)
    assert signal.gaps == []


def test_an_uneven_stamp_needs_the_second_password(tmp_path):
    signal = opened(tmp_path, password="secret", early=2000, n_segments=2)
    with pytest.raises(ValueError, match="level 2 password"):
        signal.read(ROWS, 0, 6000)


@pytest.mark.parametrize("early", [0, 2000])
@pytest.mark.parametrize("ending", ["tdat", "tidx", "tmet"])
def test_damage_is_an_error_or_harmless(tmp_path, ending, early):
    path = opened(tmp_path, early=early, n_segments=2).path
    file, errors = min(path.rglob(f"A2-*.{ending}")), []
    content = file.read_bytes()
    for place in np.linspace(0, len(content) - 8, 25, dtype=int):
        file.write_bytes(content[:place] + b"\x7f" * 8 + content[place + 8 :])
        try:
            assert_array_equal(MefSignal(path, None, lambda _: "seeg").read(ROWS, 0, 6000), DATA)
        except ValueError as error:
            errors.append(str(error))
    assert errors and all("a.mefd" in text and "ownload" in text for text in errors)
