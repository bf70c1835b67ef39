"""Frames, labels and outlines from a FreeSurfer volume."""

import json
import warnings
from collections import Counter

import nibabel
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection, PolyCollection
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.anatomy import implants
from tests.anatomy.implants import CENTRE, in_ball

POINTS = in_ball()


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    return implants.ball(tmp_path_factory.mktemp("atlas") / "aparc+aseg.mgz")


def placed(folder, points, atlas, **options):
    points.to_csv(folder / "contacts.csv", index_label="name")
    return mc.read_electrodes(folder / "contacts.csv", atlas=atlas, **options)


def assert_known_places(table):
    found = table.set_index("name")[["label", "tissue", "type"]]
    assert found.loc["A1"].tolist() == ["Left-Hippocampus", "subcortical", "seeg"]
    assert found.loc["B1"].tolist() == ["Right-Cerebral-White-Matter", "white", "seeg"]
    assert found.loc["D8"].tolist() == ["ctx-lh-lateraloccipital", "gray", "seeg"]
    assert found.loc["E1":].drop_duplicates().values.tolist() == [
        ["ctx-lh-superiorfrontal", "gray", "ecog"]
    ]


@pytest.mark.parametrize(("frame", "shift"), [("surface", 0), ("scanner", CENTRE)])
def test_both_frames_give_the_same_labels_and_an_outline_around_them(tmp_path, ball, frame, shift):
    table = placed(tmp_path, POINTS + shift, ball)
    assert table.attrs["frame"] == frame
    assert_known_places(table)
    assert_allclose(1e3 * table[list("xyz")], POINTS + shift)
    centre, views = np.zeros(3) + shift, json.loads(table.attrs["outline"]).values()
    for lines, axes in zip(views, ([0, 1], [0, 2], [1, 2])):
        assert_allclose(np.linalg.norm(lines["brain"][0] - centre[axes], axis=1), 60, atol=2)
        mesial = np.mean(lines["mesial"][0], axis=0)
        assert_allclose(mesial, (centre + np.array([-25, 0, -20]))[axes], atol=1.5)
    density = mc.compute_tissue_density(table, ball)
    assert (density["A1"], density["B1"]) == (1, -1)


@pytest.mark.parametrize("shift", [0, CENTRE])
def test_a_nifti_copy_with_other_axes(tmp_path, ball, shift):
    image = nibabel.load(ball)
    copy = nibabel.Nifti1Image(np.asarray(image.dataobj, np.float32), image.affine)
    nibabel.as_closest_canonical(copy).to_filename(tmp_path / "aseg.nii.gz")
    assert_known_places(placed(tmp_path, POINTS + shift, tmp_path / "aseg.nii.gz"))


def test_a_contact_in_its_bolt_has_no_label(tmp_path, ball):
    points = POINTS.copy()
    points.loc["A9"] = [-64, 2, -20]
    found = placed(tmp_path, points, ball).set_index("name").loc["A9"]
    assert pd.isna(found["label"]) and found["tissue"] == "other"


def test_what_fits_neither_or_both_is_refused_until_the_user_says(tmp_path, ball):
    with pytest.raises(ValueError, match=r"do not fit the brain.*frame='surface'"):
        placed(tmp_path, POINTS + np.array([30, -25, 0]), ball)
    with pytest.raises(ValueError, match="would fit as LPS"):
        placed(tmp_path, (POINTS + CENTRE) * [-1, -1, 1], ball)
    deep = POINTS.loc[["A1", "A2", "A3", "B1", "B2", "B3"]]
    with pytest.raises(ValueError, match="both of its frames, which lie 23 mm apart"):
        placed(tmp_path, deep, ball)
    assert placed(tmp_path, deep, ball, frame="surface")["label"][0] == "Left-Hippocampus"
    with pytest.warns(RuntimeWarning, match="as you asked, but fit"):
        assert placed(tmp_path, POINTS, ball, frame="scanner").attrs["frame"] == "scanner"
    with pytest.raises(ValueError, match="those of a template"):
        placed(tmp_path, POINTS.add_prefix("MNI_"), ball)
    with pytest.warns(RuntimeWarning, match="should be in scanner RAS, but"):
        assert_known_places(placed(tmp_path, POINTS.add_prefix("scanner "), ball))


def test_a_labs_own_label_is_kept_on_request(tmp_path, ball):
    points = POINTS.assign(region="insula")
    assert placed(tmp_path, points, ball)["label"][0] == "Left-Hippocampus"
    table = placed(tmp_path, points, ball, columns={"label": "region"})
    assert (set(table["label"]), table["tissue"][0]) == ({"insula"}, "subcortical")


def test_files_that_are_no_atlas(tmp_path, ball):
    mri = np.random.default_rng(0).integers(0, 120, (20, 20, 20)).astype(np.uint8)
    nibabel.MGHImage(mri, np.eye(4)).to_filename(tmp_path / "T1.mgz")
    (tmp_path / "cut.mgz").write_bytes(ball.read_bytes()[:500])
    (tmp_path / "text.mgz").write_text("no")
    messages = {
        "T1": "does not hold",
        "cut": "cannot be read",
        "text": "cannot be",
        "no": "no file",
    }
    for name, message in messages.items():
        with pytest.raises((ValueError, FileNotFoundError), match=f"{name}.mgz .*{message}"):
            placed(tmp_path, POINTS, tmp_path / f"{name}.mgz")


def test_the_real_workbook_agrees_with_its_lab(shared):
    folder, lab = shared / "anatomy", implants.lab_table(shared)
    table = mc.read_electrodes(folder / "contacts.xlsx", atlas=folder / "aparc+aseg.mgz")
    found, subdural = table.set_index("name").loc[lab.index], lab["sEEG_ECoG"] == "ECoG"
    assert_allclose(1e3 * found[list("xyz")], lab[list("xyz")])
    agree = found["label"][subdural] == "ctx-lh-" + lab["Desikan_Killiany"][subdural]
    assert agree.mean() >= 0.95
    assert list(found["type"] == "ecog") == list(subdural)


def frames_found(shared, folder, seeds, signs=1):
    """Count how implants in the real brain fare, if its scanner's origin is 5 to 40 mm away.

    ``signs`` turn the positions' axes, which their file does not tell.
    """
    counts, lab = Counter(), implants.lab_table(shared)[list("xyz")]
    leads = lab.index.str.rstrip("0123456789")
    for seed in seeds:
        rng, kind = np.random.default_rng(seed), ["depth", "real"][seed % 2]
        points = lab[leads.isin(rng.choice(leads.unique(), rng.integers(2, 13), replace=False))]
        if kind == "depth":
            points = implants.depth_leads(shared, rng, rng.integers(4, 13))
        centre = rng.normal(size=3) * [0.3, 1, 1]
        centre *= rng.uniform(5, 40) / np.linalg.norm(centre)
        atlas, frame = implants.with_centre(shared, folder / "a.mgz", centre), rng.integers(2)
        try:
            with warnings.catch_warnings(record=True, action="always") as said:
                found = placed(folder, (points + frame * centre) * signs, atlas, verbose="warning")
            is_right = signs == 1 and found.attrs["frame"] == ["surface", "scanner"][frame]
            is_doubted = any("fit the brain better" in str(own.message) for own in said)
            counts[kind, "warned" if is_doubted else "right" if is_right else "wrong"] += 1
        except ValueError as error:
            counts[kind, "asked" if "both of its frames" in str(error) else "refused"] += 1
    return counts


@pytest.mark.slow
def test_the_frame_is_right_or_asked_for(shared, tmp_path):
    counts = frames_found(shared, tmp_path, range(24))
    assert {outcome for _, outcome in counts} == {"right", "asked"}
    assert counts["real", "right"] >= 9 and counts["depth", "right"] >= 4


def test_figures_have_the_left_on_the_left(tmp_path, ball):
    table = placed(tmp_path, POINTS.assign(soz=POINTS.index == "A1"), ball)
    figure = mc.viz.plot_electrodes(table)
    for ax, axes, letters in zip(figure.axes, ([0, 1], [0, 2], [1, 2]), ("LR", "LR", "PA")):
        ring = [c for c in ax.collections if isinstance(c, PathCollection)][-1]
        assert_allclose(ring.get_offsets(), [POINTS.loc["A1"].to_numpy()[axes]])
        places = {
            text.get_text(): text.get_position()[0]
            for text in ax.texts
            if text.get_text() in letters
        }
        assert places[letters[0]] < 0 < places[letters[1]] and not ax.xaxis_inverted()


@pytest.mark.parametrize(("prefix", "drawn"), [("MNI ", True), ("", False)])
def test_a_template_is_drawn_for_its_positions_only(tmp_path, prefix, drawn):
    figure = mc.viz.plot_electrodes(placed(tmp_path, POINTS.add_prefix(prefix), None))
    brains = [c for c in figure.axes[0].collections if isinstance(c, PolyCollection)]
    assert (bool(brains), figure.axes[0].axison) == (drawn, not drawn)
    if drawn:  # the template's known extent
        extent = brains[0].get_paths()[0].get_extents()
        assert_allclose(extent.get_points(), [[-72, -107], [72, 73]], atol=3)
