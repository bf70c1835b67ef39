"""The script that fetches the test data, against a mirror that is made from that data."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from tests.fetch_data import LOUD, fetch, list_files


def as_published(patient):
    runs = np.array(
        list(zip(patient["notes"], patient["means"] * 1e6)), [("label", "O"), ("mean", "O")]
    )
    return {
        "ccep": runs,
        "chanLabel": patient["exported_names"].astype(object),
        "chanInfo": [
            [int(n[: n.index("d") - 1]), int(n.split("d")[1])] for n in patient["ch_names"]
        ],
        "indNoise": np.flatnonzero(~patient["usable"].any(axis=0)) + 1,
    }


@pytest.mark.slow
def test_fetching_gives_the_data_of_the_tests(shared, tmp_path):
    mirror, folder = tmp_path / "mirror", tmp_path / "data"
    with pytest.raises(SystemExit, match="Could not fetch"):
        fetch(folder, mirror.as_uri())
    for address, place, _ in list_files():
        (mirror / address).parent.mkdir(parents=True, exist_ok=True)
        if place.parts[0] == "crp":
            own = np.load(shared / place.with_suffix(".npz"))
            savemat(mirror / address, {"data": own["data"].T * 1e6, "t": own["times"]})
        elif place.name in LOUD:
            own = np.load(shared / place.with_name(LOUD[place.name][0]))
            np.savez(mirror / address, Y=own["data"].T.astype(float) * 1e6)
        elif place.parts[0] == "fields":
            own = np.load(shared / "fields" / f"patient{place.name[2]}.npz")
            savemat(mirror / address, as_published(own))
        else:
            name = "seeg.edf" if place.suffix == ".edf" else place.name
            shutil.copyfile(shared / place.with_name(name), mirror / address)
    assert fetch(folder, mirror.as_uri()) == []

    assert (folder / "anatomy" / "contacts.xlsx").exists()
    for path in (
        p for part in ("fields", "crp", "background") for p in shared.glob(f"{part}/*.npz")
    ):
        with np.load(path) as expected, np.load(folder / path.relative_to(shared)) as found:
            for key, values in expected.items():
                if values.dtype.kind == "f":
                    assert_allclose(found[key], values, rtol=1e-6)
                elif key == "usable":  # the script leaves out the neighbours on both sides
                    assert (found[key] <= values).all() and (found[key] != values).mean() < 0.02
                else:
                    assert found[key].tolist() == values.tolist(), (path.name, key)
    found, expected = (
        json.loads((root / "openneuro" / "expected.json").read_text())["runs"]
        for root in (folder, shared)
    )
    assert found == {run: {key: expected[run][key] for key in found[run]} for run in expected}

    (folder / place).write_text("changed")
    assert fetch(folder, mirror.as_uri()) == [place]
