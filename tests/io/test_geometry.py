"""Leads and neighbours, from sidecars and from positions."""

import warnings

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import mne_carla as mc
from mne_carla.algorithms.geometry import Grid, find_grids
from mne_carla.core.contacts import Layout
from mne_carla.io.bids._electrodes import tissue_of_label
from tests.helpers import make_raw
from tests.io.test_openneuro import run_of
from tests.writers import write_run, write_table


def grid(first, n_rows, n_columns, z=0.0):
    """Lay contacts 10 mm apart on a curved surface."""
    row, column = np.divmod(np.arange(n_rows * n_columns), n_columns)
    points = np.column_stack([0.08 * np.sin(column / 8), 0.01 * row, 0.08 * np.cos(column / 8) + z])
    return dict(enumerate(points, start=first))


def located(points, kind="ecog", scale=1):
    raw = make_raw(list(points), types=kind)
    montage = mne.channels.make_dig_montage(
        {name: scale * np.array(p) for name, p in points.items()}, coord_frame="mni_tal"
    )
    return raw.set_montage(montage, verbose="error")


@given(st.integers(0, 70), st.integers(2, 8), st.integers(3, 10), st.integers(0, 999))
def test_a_grid_is_found_however_it_lies(first, n_rows, n_columns, seed):
    rng = np.random.default_rng(seed)
    turn = Rotation.from_rotvec(rng.normal(size=3))
    points = {
        k: turn.apply(p) + rng.normal(0, 5e-4, 3) for k, p in grid(first, n_rows, n_columns).items()
    }
    assert find_grids(points) == [Grid(first, n_rows, n_columns)]


@given(st.integers(2, 18), st.floats(0.002, 0.01), st.integers(0, 999))
def test_a_line_is_no_grid(size, pitch, seed):
    steps = pitch * np.where(np.arange(size) % 5, 1, 3.5)
    points = np.outer(steps.cumsum(), [1, 0, 0]) + np.random.default_rng(seed).normal(
        0, 2e-4, (size, 3)
    )
    assert find_grids(dict(enumerate(points, start=1))) == []


def test_several_grids_and_missing_contacts():
    points = grid(1, 4, 5) | grid(21, 2, 8, z=0.05) | grid(37, 1, 6, z=-0.04)
    expected = [Grid(1, 4, 5), Grid(21, 2, 8)]
    assert find_grids(points) == find_grids(points, [(5, 4)]) == expected
    assert find_grids(points, [(1, 42)]) == find_grids(points, [(6, 7)]) == expected
    del points[1], points[9]
    points[28] = points[36] = np.full(3, np.nan)
    assert find_grids(points) == expected


@pytest.mark.parametrize("scale", [1, 1000])
def test_the_montage_overrules_names(scale, tmp_path):
    raw = located({f"G{k}": p for k, p in grid(1, 3, 4).items()}, scale=scale)
    assert len(mc.Bipolar().fit(raw).pairs_) == 9
    assert mc.Laplacian().fit(raw).neighbors_["G5"] == ["G1", "G6", "G9"]
    raw.set_annotations(mne.Annotations([1, 2], 0, "G4"))
    reference = mc.LowVarianceAverage(n_neighbors=1, verbose="error").fit(raw)
    assert sorted(reference.results_["G4"].excluded) == ["G3", "G4", "G8"]
    reference.save(tmp_path / "fit.npz")
    near = mc.read_reference(tmp_path / "fit.npz").state_.layout.near_stimulation(["G4"], 1)
    assert sorted(near) == ["G3", "G4", "G8"]


def test_an_unrecorded_contact_has_its_place_on_the_grid():
    points = {f"G{k}": p for k, p in grid(1, 3, 4).items() if k != 8}
    near = Layout(list(points), None, points).near_stimulation(["G8"], 1)
    assert sorted(near) == ["G12", "G4", "G7"]


def test_groups_on_a_shaft_are_joined_and_jumps_are_not():
    depths = 1e-3 * np.array([0, 3.5, 7, 20, 23.5, 27, 57, 60.5, 64])
    points = {f"A{k}": (x, 0.02, 0) for k, x in enumerate(depths, start=1)}
    raw = located(points | {"A10": (0.064, 0.033, 0), "A11": (0.0675, 0.033, 0)}, "seeg")
    with pytest.warns(RuntimeWarning, match="too far apart.*A6 and A7, A9 and A10"):
        pairs = mc.Bipolar().fit(raw).pairs_
    assert ("A3-A4" in pairs, len(pairs)) == (True, 8)
    raw.info["bads"] = ["A8"]
    weights = mc.Laplacian(verbose="error").fit(raw).get_matrix()
    assert list(weights.columns[weights.loc["A6"] != 0]) == ["A5", "A6"]


@pytest.mark.parametrize("with_table", [True, False])
@pytest.mark.parametrize("index", range(22))
def test_real_neighbours_lie_close(shared, index, with_table):
    contacts = mc.read_contacts(run_of(shared, index)[0])
    table = contacts[contacts["type"].isin(["seeg", "ecog"])].set_index("name")
    points = {name: row.to_numpy(float) for name, row in table[["x", "y", "z"]].iterrows()}
    if table["bipolar"].any():
        with pytest.raises(ValueError, match="already bipolar"):
            mc.Bipolar().fit(located(points))
        return
    options = {"contacts": contacts if with_table else None, "verbose": "error"}
    pairs = [*mc.Bipolar(**options).fit(located(points)).pairs_.values()]
    assert len(pairs) > 0.7 * len(table)
    neighbors = mc.Laplacian(**options).fit(located(points)).neighbors_
    pairs += [(a, b) for a in neighbors for b in neighbors[a]]
    steps = np.array([np.linalg.norm(points[a] - points[b]) for a, b in pairs])
    leads = table["lead"][[a for a, _ in pairs]].to_numpy()
    for lead in set(leads[np.isfinite(steps)]):
        own = steps[(leads == lead) & np.isfinite(steps)]
        assert own.max() < min(0.035, max(0.015, 3.3 * np.median(own))), lead


def test_a_real_second_grid(shared):
    path = next((shared / "openneuro" / "ds003708").rglob("*_channels.tsv"))
    row = mc.read_contacts(path).set_index("name").loc["LAG58"]
    assert list(row[["row", "column", "n_rows", "n_columns"]]) == [1, 1, 2, 8]


def contacts_with(tmp_path, names, electrodes=None, **channels):
    path, _ = write_run(tmp_path, names=names, channels=channels)
    if electrodes:
        write_table(path.with_name("sub-01_electrodes.tsv"), {"name": names} | electrodes)
    return mc.read_contacts(path)


def test_group_and_dimension(tmp_path):
    names = [f"E{k}" for k in range(1, 17)]
    described = {"group": ["amy"] * 4 + ["front"] * 12, "dimension": ["[1x4]"] * 4 + ["[3x4]"] * 12}
    table = contacts_with(tmp_path, names, described)
    assert list(table["lead"]) == described["group"]
    pairs = mc.Bipolar(contacts=table).fit(make_raw(names)).pairs_
    assert [a for a in names if f"{a}-E{int(a[1:]) + 1}" not in pairs] == ["E4", "E8", "E12", "E16"]


@pytest.mark.parametrize("groups", [["depth"] * 6, list("111122"), list("xxxyyy"), ["n/a"] * 6])
def test_groups_that_say_nothing_new(tmp_path, groups):
    table = contacts_with(tmp_path, ["A1", "A2", "A3", "B1", "B2", "B3"], group=groups)
    assert list(table["lead"]) == list("AAABBB")


@pytest.mark.parametrize(("ours", "theirs", "warns"), [(0, 1, True), (1, 0, True), (0, 0, False)])
def test_numbering_from_different_starts(tmp_path, ours, theirs, warns):
    listed = {"name": [f"k{k + theirs}" for k in range(6)]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        contacts_with(tmp_path, [f"K{k + ours}" for k in range(6)], listed)
    assert any(f"numbered from {ours}" in str(w.message) for w in caught) == warns


@pytest.mark.parametrize(
    ("tissue", "labels"),
    [
        ("gray", "parahippocampal Para-Hippocampal_R periamygdaloid G_oc-temp_med-Parahip"),
        ("subcortical", "Left-Hippocampus rh_Amygdala Thalamus_L subcortical_gray"),
        ("white", "wm-lh-parahippocampal"),
    ],
)
def test_tissue_of_labels(tissue, labels):
    assert set(map(tissue_of_label, labels.split())) == {tissue}


def test_one_wrong_position_leaves_the_grid():
    points = grid(1, 4, 8)
    points[12] = points[12] + 0.06
    assert find_grids(points) == [Grid(1, 4, 8)]


def test_several_stated_shapes_under_one_name(tmp_path):
    names = [f"G{k}" for k in range(1, 25)]
    table = contacts_with(tmp_path, names, {"dimension": ["[2x3]"] * 12 + ["[1x6]"] * 12})
    assert list(table["part"]) == list(np.repeat(range(4), 6))
