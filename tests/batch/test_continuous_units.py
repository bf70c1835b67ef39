"""The channels of a continuous output that are no voltage."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

import mne_carla as mc
from tests.writers import write_run

OTHERS = {
    "Status": ("TRIG", "V", "n/a"),
    "Oxygen": ("MISC", "%", "%"),
    "Pulse": ("OTHER", "bpm", "bpm"),
    "Skin": ("GSR", "µS", "µS"),
    "Button": ("MISC", "n/a", "n/a"),
}


def test_they_keep_their_values_and_get_no_unit_of_voltage(tmp_path, out):
    contacts = [f"{lead}{k}" for lead in "AB" for k in range(1, 9)]
    names = [*contacts[:5], *OTHERS, *contacts[5:]]
    kinds, units, expected = zip(*(OTHERS.get(name, ("SEEG", "µV", "µV")) for name in names))
    path, data = write_run(tmp_path / "bids", names=names, channels={"type": kinds, "units": units})
    header = path.read_text(encoding="utf-8")
    for name, unit in zip(names, expected):
        header = header.replace(f"={name},,1,µV", f"={name},,1,{unit}")
    path.write_text(header, encoding="utf-8")
    # The bipolar reference drops channels, so the others' rows move.
    options = {"method": "bipolar", "highpass": 1, "report": False}
    mc.run_batch(tmp_path / "bids", out, continuous=True, **options)

    written = next(out.rglob("*_ieeg.vhdr"))
    table = pd.read_csv(next(out.rglob("*_channels.tsv")), sep="\t", keep_default_na=False)
    table = table.set_index("name")
    stored = np.fromfile(written.with_suffix(".eeg"), "<f4").reshape(-1, len(table)).T
    raw = mc.read_derivatives(out).read_raw()
    for name, (_, _, unit) in OTHERS.items():
        assert_array_equal(stored[table.index.get_loc(name)], data[names.index(name)])
        assert_allclose(raw.get_data([name])[0], data[names.index(name)])
        assert list(table.loc[name, ["units", "low_cutoff"]]) == [unit, "n/a"]
        assert f"={name},,1,n/a" in written.read_text(encoding="utf-8")
    assert list(table.loc["B1-B2", ["units", "low_cutoff"]]) == ["µV", "1.0"]
    assert 100 < stored[table.index.get_loc("B1-B2")].std() < 200
