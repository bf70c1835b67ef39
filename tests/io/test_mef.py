"""Reading MEF3, against what pymef and mef3io write and read."""

import shutil
import struct
import tempfile
from pathlib import Path

import mef3io
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_carla.io.formats._signal import Reading
from mne_carla.io.formats.mef3._session import MefSignal
from tests.writers import write_mef

DATA = np.random.default_rng(0).integers(-3000, 3000, (2, 6000))
ROWS = np.arange(2)


def reopened(path, password=None):
    return MefSignal(path, Reading(kind_of=lambda _: "seeg", password=password))


def opened(folder, sfreq=1000, password="", data=DATA, **options):
    path = Path(folder) / "a.mefd"
    write_mef(path, data, ["A1", "A2"], sfreq, password=password, **options)
    return reopened(path, password)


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


def signal_of(kind, rng, n):
    """Signals that take the coder to its ends: one symbol, rare ones, and nothing but escapes."""
    return {
        "flat": np.full(n, rng.integers(-(2**30), 2**30)),
        "ramp": -np.arange(n),
        "small": rng.integers(-1, 2, n).cumsum(),
        "edge": rng.choice([-129, -128, -127, -1, 127, 128], n).cumsum(),
        "even": rng.integers(-127, 128, n).cumsum(),
        "huge": rng.integers(-(2**31) + 2, 2**31 - 1, n),
        "pulse": rng.normal(0, 3, n).round() + 10**6 * (rng.random(n) < 0.002),
    }[kind].astype(np.int32)


KINDS = ["flat", "ramp", "small", "edge", "even", "huge", "pulse"]


@settings(max_examples=40)
@given(
    kinds=st.lists(st.sampled_from(KINDS), min_size=1, max_size=11),
    block=st.sampled_from([None, 1, 2, 7, 300, 5000]),
    n=st.integers(2, 3000),
    seed=st.integers(0, 1000),
)
def test_any_samples_come_back_from_either_writer(kinds, block, n, seed):
    rng, names = np.random.default_rng(seed), [f"A{k + 1}" for k in range(len(kinds))]
    data = np.array([signal_of(kind, rng, n) for kind in kinds])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "a.mefd"
        if block is None:
            write_mef(path, data, names, 1000)
        else:
            with mef3io.Writer(str(path), block_length=block) as writer:
                for name, samples in zip(names, data):
                    writer.write_int32(name, samples, 1.0, 10**15, 1000)
        signal, rows = reopened(path), rng.permutation(len(kinds))
        for start, stop in [(0, n), *np.sort(rng.integers(0, n + 1, (4, 2)))]:
            assert_array_equal(signal.read(rows, start, stop), data[rows, start:stop])


def test_more_channels_than_are_decoded_at_a_time(tmp_path):
    data = np.random.default_rng(0).integers(-200, 200, (70, 2500))
    write_mef(tmp_path / "a.mefd", data, [f"A{k + 1}" for k in range(70)], 1000, n_segments=2)
    signal = reopened(tmp_path / "a.mefd")
    assert_array_equal(signal.read(np.arange(70), 1000, 2400), data[:, 1000:2400])


def test_a_real_session_reads_as_with_mef3io(shared):
    (path,) = (shared / "ccep_real").rglob("*.mefd")
    signal = reopened(path)
    expected = mef3io.Reader(str(path), warn_declarations=False).read(signal.ch_names)
    assert_array_equal(signal.read(np.arange(len(expected)), 0, signal.n_times), expected)


def test_samples_that_stand_for_no_number_are_nan(tmp_path):
    data = DATA.copy()
    data[0, [0, 50, 51, 2000, 2001]] = -(2**31), -(2**31) + 1, 2**31 - 1, 2**31 - 2, -(2**31) + 2
    expected = data * 0.5
    expected[0, [0, 50, 51]] = np.nan
    assert_array_equal(opened(tmp_path, data=data, factor=0.5).read(ROWS, 0, 6000), expected)


def checksum(content):
    crc = 0xFFFFFFFF
    for byte in content:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xEB31D82E * (crc & 1))
    return crc


def with_first_block(path, changes, password=None):
    """Replace bytes of A2's first block, as a writer would that gives it the right checksum."""
    file = min(path.rglob("A2-*.tdat"))
    content = bytearray(file.read_bytes())
    (size,) = struct.unpack_from("<I", content, 1024 + 36)
    for place, new in changes.items():
        content[1024 + place : 1024 + place + len(new)] = new
    struct.pack_into("<I", content, 1024, checksum(content[1028 : 1024 + size]))
    file.write_bytes(content)
    return reopened(path, password)


@pytest.mark.parametrize(
    "lossy", [(0, 0, 2.5), (0.37, 0, 1), (0, -100.5, 0.5), (-2.5, 100, 7.3)], ids=str
)
def test_lossy_blocks_read_as_with_pymef(tmp_path, lossy):
    from pymef.mef_session import MefSession

    signal = with_first_block(opened(tmp_path, factor=0.5).path, {16: struct.pack("<3f", *lossy)})
    expected = MefSession(str(signal.path), "").read_ts_channels_sample("A2", [0, 6000])
    assert (expected != DATA[1]).sum() > 1000
    assert_array_equal(
        signal.read(ROWS, 100, 3000), [DATA[0, 100:3000] / 2, expected[100:3000] / 2]
    )


@pytest.mark.parametrize("early", [0, 2000])
def test_encrypted_blocks(tmp_path, early):
    # No byte of these samples is under 16, so the encrypted counts are those of sixteen zeros.
    data = 0x20202080 - np.random.default_rng(0).integers(20, 40, (2, 2000)).cumsum(axis=1)
    options = {"password": "secret", "early": early, "n_segments": 2, "factor": 0.5}
    changes = {4: b"\x03", 48: bytes.fromhex("4e3de58624ce6bd8aef16f212440880b")}
    signal = with_first_block(opened(tmp_path, data=data, **options).path, changes, "secret")
    assert_array_equal(signal.read(ROWS, 10, 998), data[:, 10:998] / 2)
    if early:
        with pytest.raises(ValueError, match=r"encrypted blocks of A2 overlap near 1\.0 s"):
            signal.read(ROWS, 10, 1500)
    else:
        assert_array_equal(signal.read(ROWS, 10, 1500), data[:, 10:1500] / 2)


@pytest.mark.parametrize(
    "changes",
    [
        {28: struct.pack("<I", 1030)},
        {36: struct.pack("<I", 8)},
        {48: bytes(256)},
    ],
    ids=["symbols", "bytes", "counts"],
)
def test_a_block_at_odds_with_itself_is_an_error(tmp_path, changes):
    signal = with_first_block(opened(tmp_path).path, changes)
    with pytest.raises(ValueError, match=r"A2 is damaged near 0\.0 s"):
        signal.read(ROWS, 0, 1024)
    assert_array_equal(signal.read(ROWS, 1024, 6000), DATA[:, 1024:])


@given(place=st.integers(4, 600), new=st.binary(min_size=1, max_size=300))
def test_nonsense_with_the_right_checksum_stays_in_its_block(place, new):
    with tempfile.TemporaryDirectory() as folder:
        try:
            found = with_first_block(opened(folder).path, {place: new}).read(ROWS, 0, 2000)
        except ValueError as error:
            assert "a.mefd" in str(error)
        else:
            assert_array_equal(found[0], DATA[0, :2000])
            assert_array_equal(found[1, 1024:], DATA[1, 1024:2000])


@pytest.mark.parametrize("block", [0, 2, 5])
@pytest.mark.parametrize(("field", "form"), [(8, "<q"), (24, "<I")], ids=["stamp", "samples"])
def test_a_damaged_index_entry_moves_no_other_channel(tmp_path, block, field, form):
    path = opened(tmp_path).path
    (index,) = path.rglob("A2-*.tidx")
    content, place = index.read_bytes(), 1024 + 56 * block + field
    for bit in (17, 20, 30) if block == 2 else (9, 17, 20, 30):
        changed = struct.pack(form, struct.unpack_from(form, content, place)[0] ^ 1 << bit)
        index.write_bytes(content[:place] + changed + content[place + len(changed) :])
        with pytest.raises(ValueError, match=r"a\.mefd.*ownload"):
            reopened(path)


def test_stamps_that_the_blocks_do_not_repeat_are_an_error(tmp_path):
    path = opened(tmp_path).path
    (index,) = path.rglob("A2-*.tidx")
    content = bytearray(index.read_bytes())
    for place in range(1024 + 8, len(content), 56):
        struct.pack_into("<q", content, place, struct.unpack_from("<q", content, place)[0] + 10**6)
    index.write_bytes(content)
    with pytest.raises(ValueError, match=r"A2-000000\.tidx is damaged"):
        reopened(path)


@pytest.mark.parametrize("changes", [{32: struct.pack("<I", 1023)}, {40: struct.pack("<q", 5)}])
def test_a_block_that_is_not_the_indexed_one_is_an_error(tmp_path, changes):
    signal = opened(tmp_path)
    with pytest.raises(ValueError, match=r"A2-000000\.segd is damaged"):
        with_first_block(signal.path, changes)
    with pytest.raises(ValueError, match=r"A2 is damaged near 0\.0 s"):
        signal.read(ROWS, 0, 10)


@pytest.mark.parametrize("offset", [10**15 - 10**9, 10**15])
def test_stamps_that_hide_the_date(tmp_path, offset):
    assert_array_equal(opened(tmp_path, offset=offset).read(ROWS, 0, 6000), DATA)


def test_each_segment_has_its_own_unit(tmp_path):
    signal = opened(tmp_path, unit=[b"uV", b"mV", b"", b"microvolts"], factor=0.5, n_segments=4)
    assert signal.units == ["uV", "uV"]
    assert_allclose(signal.read(ROWS, 0, 6000), DATA * np.repeat([0.5, 500, 0.5, 0.5], 1500))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": [b"uV", b"counts"]}, "are in uV, counts"),
        ({"rates": [1000, 1001]}, "at 1000 Hz in one segment and at 1001 Hz"),
        ({"factor": [0.1, 0.0]}, "only some segments of A1 have a scale"),
    ],
)
def test_segments_that_make_no_one_signal(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        opened(tmp_path, n_segments=2, **options)


@pytest.mark.parametrize("options", [{"unit": [b"uV", b"mV"]}, {"rates": [1000, 999]}])
def test_encrypted_segments_that_differ_are_warned_of(tmp_path, options):
    with pytest.warns(RuntimeWarning, match="encrypted segments of A1, A2 differ"):
        opened(tmp_path, password="secret", n_segments=2, **options)


@pytest.mark.parametrize("number", [0, 1, 2])
def test_a_missing_segment(tmp_path, number):
    path, expected = opened(tmp_path, n_segments=3).path, DATA.astype(float)
    shutil.rmtree(path / "A2.timd" / f"A2-{number:06}.segd")
    expected[1, 2000 * number : 2000 * (number + 1)] = np.nan
    with pytest.warns(RuntimeWarning) as notes:
        assert_array_equal(reopened(path).read(ROWS, 0, 6000), expected)
    said = ["segments of A2 are missing", *["A2 start up to 2 s after A1"] * (number == 0)]
    assert all(text in str(note.message) for text, note in zip(said, notes, strict=True))
    if number == 0:
        shutil.rmtree(path / "A1.timd" / "A1-000000.segd")
        with pytest.raises(ValueError, match="lacks its first segment"):
            reopened(path)


def test_channels_that_start_later_are_warned_of(tmp_path):
    path = opened(tmp_path).path
    write_mef(tmp_path / "b.mefd", DATA[:1, :5700], ["A3"], 1000, start_time=10**15 + 300_000)
    (tmp_path / "b.mefd" / "A3.timd").rename(path / "A3.timd")
    with pytest.warns(RuntimeWarning, match=r"A3 start up to 0\.3 s after A1, A2"):
        signal = reopened(path)
    assert_array_equal(signal.read(np.array([2]), 299, 302)[0], [np.nan, *DATA[0, :2]])


@pytest.mark.parametrize("gap", [(3000, 3000), (1700, 1700), (1700, 2900)])
def test_a_channel_that_falls_behind_the_others_is_warned_of(tmp_path, gap):
    path = opened(tmp_path, gap=gap).path
    longer = np.pad(DATA[:1], ((0, 0), (0, 8)))
    write_mef(tmp_path / "b.mefd", longer, ["A3"], 1000, n_segments=2, early=4000)
    (tmp_path / "b.mefd" / "A3.timd").rename(path / "A3.timd")
    with pytest.warns(RuntimeWarning, match="up to 4 ms late"):
        reopened(path)


def test_a_file_that_is_cut_after_opening(tmp_path):
    signal = opened(tmp_path)
    (file,) = signal.path.rglob("A2-*.tdat")
    file.write_bytes(file.read_bytes()[:-500])
    with pytest.raises(ValueError, match=r"A2 is damaged near 5\.1 s"):
        signal.read(ROWS, 0, 6000)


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
    signal, expected = reopened(path), DATA[[0, 0, 1]].astype(float)
    expected[1, 2000:2500] = np.nan
    assert_array_equal(signal.read(np.array([0, 2, 1]), 0, 6000), expected)
    assert signal.gaps == []


def test_many_channels_whose_blocks_lie_differently(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "a.mefd"
    data, gaps = rng.integers(-3000, 3000, (40, 4000)), [None, (900, 1500), (1100, 3100), (1, 700)]
    expected = data * np.arange(1.0, 41)[:, None]
    path.mkdir()
    for k, gap in enumerate(gaps * 10):
        name, own = f"A{k + 1}", tmp_path / f"{k}.mefd"
        write_mef(own, data[[k]], [name], 1000, gap=gap, factor=k + 1.0, n_segments=2)
        (own / f"{name}.timd").rename(path / f"{name}.timd")
        expected[k, slice(*gap or (0, 0))] = np.nan
    signal = reopened(path)
    for start, stop in [(0, 4000), (1200, 1300), *np.sort(rng.integers(0, 4001, (20, 2)))]:
        rows = rng.permutation(40)[: rng.integers(1, 41)]
        assert_array_equal(signal.read(rows, start, stop), expected[rows, start:stop])


@pytest.mark.parametrize("password", ["secret", "secret-2"])
def test_either_password_reads_around_an_uneven_stamp(tmp_path, password):
    path = opened(tmp_path, password="secret", early=2000, n_segments=2).path
    assert_array_equal(reopened(path, password).read(ROWS, 0, 6000), DATA)


@pytest.mark.parametrize("early", [0, 2000])
@pytest.mark.parametrize("ending", ["tdat", "tidx", "tmet"])
def test_damage_is_an_error_or_harmless(tmp_path, ending, early):
    path = opened(tmp_path, early=early, n_segments=2).path
    file, errors = min(path.rglob(f"A2-*.{ending}")), []
    content = file.read_bytes()
    for place in np.linspace(0, len(content) - 8, 25, dtype=int):
        file.write_bytes(content[:place] + b"\x7f" * 8 + content[place + 8 :])
        try:
            assert_array_equal(reopened(path).read(ROWS, 0, 6000), DATA)
        except ValueError as error:
            errors.append(str(error))
    assert errors and all("a.mefd" in text and "ownload" in text for text in errors)
