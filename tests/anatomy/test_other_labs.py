"""Positions and atlases as other labs' programs write them."""

import json

import nibabel
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import mne_carla as mc
from mne_carla.core.names import Names
from tests.anatomy import implants
from tests.anatomy.implants import CENTRE
from tests.anatomy.test_atlas import assert_known_places, placed
from tests.anatomy.test_reading import PLAIN, POINTS, assert_points, lines, read
from tests.batch import small
from tests.io.clinical.exports import write_edf

PTS = f"ptsfile\n1\t1\t1\n{len(POINTS)}\n" + lines("{name}\t{x}\t{y}\t{z}\t0\t0\t0\t2\t2")
FCSV = "# CoordinateSystem = RAS\n# columns = id,x,y,z,label\n" + lines("1,{x},{y},{z},{name}")
TEXTS = {"csv": f"name,x,y,z\n{PLAIN}", "pts": PTS, "fcsv": FCSV}


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    return implants.ball(tmp_path_factory.mktemp("atlas") / "aparc+aseg.mgz")


@pytest.mark.parametrize("degrees", [0, 20], ids=["cropped", "tilted"])
def test_an_atlas_on_another_grid_has_only_scanner_ras(tmp_path, ball, degrees):
    image, turn = nibabel.load(ball), np.eye(4)
    turn[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    image = image if degrees else image.slicer[12:, 9:, 5:]
    atlas = tmp_path / "aseg.nii.gz"
    nibabel.Nifti1Image(np.asarray(image.dataobj), turn @ image.affine).to_filename(atlas)
    scanner = pd.DataFrame((POINTS + CENTRE).to_numpy() @ turn[:3, :3].T, POINTS.index, list("xyz"))
    assert_known_places(placed(tmp_path, scanner, atlas, frame="scanner"))
    with pytest.warns(RuntimeWarning, match=r"tilted, cropped or resampled.*as scanner RAS"):
        placed(tmp_path, scanner, atlas)
    POINTS.add_prefix("tkr_").to_csv(tmp_path / "surface.csv", index_label="name")
    with pytest.raises(ValueError, match="tilted, cropped or resampled"):
        mc.read_electrodes(tmp_path / "surface.csv", atlas=atlas)
    with pytest.warns(RuntimeWarning, match="tilted"):
        placed(tmp_path, POINTS, atlas, frame="surface")


def test_the_axes_of_scs_are_turned_and_fit_no_atlas(tmp_path, ball):
    scs = pd.DataFrame({"SCS_x": POINTS["y"], "SCS_y": -POINTS["x"], "SCS_z": POINTS["z"]})
    assert_points(placed(tmp_path, scs, None))
    with pytest.raises(ValueError, match="nose and the ears"):
        placed(tmp_path, scs, ball)


@pytest.mark.parametrize("kind", TEXTS)
def test_the_name_of_any_file_counts(tmp_path, ball, kind):
    assert_points(read(tmp_path, TEXTS[kind], f"p1.{kind}"))
    assert read(tmp_path, TEXTS[kind], f"p1_MNI.{kind}").attrs["frame"] == "mni"
    with pytest.raises(ValueError, match=r"(?i)template|MNI"):
        read(tmp_path, TEXTS[kind], f"p1_MNI.{kind}", atlas=ball)
    with pytest.raises(ValueError, match="counts voxels"):
        read(tmp_path, TEXTS[kind], f"p1_voxels.{kind}")


def test_a_pts_file_that_is_cut_is_refused(tmp_path):
    with pytest.raises(ValueError, match=rf"p.pts counts {len(POINTS)} contacts"):
        read(tmp_path, PTS.rpartition("\n")[0], "p.pts")


def test_raves_labels_and_numbers_that_became_floats(tmp_path):
    rows = lines("{name}.0,{x},{y},{z},Left-Hippocampus,sEEG")
    table = read(tmp_path, f"Label,Coord_x,Coord_y,Coord_z,FSLabel,LocationType\n{rows}")
    assert_points(table)
    assert set(table["label"]) == {"Left-Hippocampus"}


def test_half_a_position_is_unknown(tmp_path):
    with pytest.warns(RuntimeWarning, match="line 2"):
        table = read(tmp_path, f"name,x,y,z\nA9,-3,,7\n{PLAIN}").set_index("name")
    assert table.loc["A9", list("xyz")].isna().all()
    assert_allclose(1e3 * table.loc[POINTS.index, list("xyz")], POINTS, atol=1e-3)


LEADS = st.sets(st.sampled_from(["T", "t", "Tp", "TP", "T'", "tp", "Tp'"]), min_size=1)


@given(LEADS, LEADS)
def test_no_two_leads_get_the_same_positions(listed, recorded):
    known, asked = (
        [f"{lead}{k:0{n}}" for lead in own for k in (1, 2)]
        for own, n in ((listed, 2), (recorded, 1))
    )
    found = {name: Names(known, asked).find(name) for name in asked}
    assert all(found[f"{lead}1"] == f"{lead}01" for lead in listed & recorded)
    matched = list(filter(None, found.values()))
    assert len(matched) == len(set(matched))


@pytest.mark.parametrize("name", ["p_SCS.csv", "p_LPS.csv", "p_SCS.pts", "p_LPS.pts"])
def test_a_name_gives_the_axes_also_beside_columns_of_voxels(tmp_path, name):
    turned = POINTS * [-1, -1, 1]
    if "SCS" in name:
        turned = POINTS.assign(x=POINTS["y"], y=-POINTS["x"])
    rows = turned.assign(vox_x=1, vox_y=2, vox_z=3).rename_axis("name")
    pts = f"ptsfile\n1 1 1\n{len(rows)}\n" + rows.to_csv(sep="\t", header=False)
    assert_points(read(tmp_path, pts if name.endswith("pts") else rows.to_csv(), name))


def test_ordinary_words_name_no_frame_and_two_frames_are_a_question(tmp_path):
    table = read(tmp_path, f"Koordinaten als CSV\n{TEXTS['csv']}", "insomnia_ALS.csv")
    assert_points(table)
    assert not table.attrs.get("frame")
    with pytest.raises(ValueError, match="both LPS and RAS"):
        read(tmp_path, f"LPS (converted from RAS)\n{TEXTS['csv']}", "p.csv")
    with pytest.warns(RuntimeWarning, match="also of the patient's own space"):
        read(tmp_path, f"native space (not MNI)\n{TEXTS['csv']}", "p.csv")
    with pytest.raises(ValueError, match="counts voxels"):
        read(tmp_path, f"name,native_x,native_y,native_z\n{PLAIN}", "p_voxel.csv")


def workbook(tmp_path, **sheets):
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name, index_label="name")
    return mc.read_electrodes(tmp_path / "p.xlsx")


def remarked(tmp_path, place, text, points=POINTS):
    first = [text] + [""] * (len(points) - 1)
    if place == "sheet":
        return workbook(tmp_path, contacts=points, about=pd.DataFrame({"about": [text]}))
    if place == "between":
        rows = points.to_csv(index_label="name").splitlines()
        return read(tmp_path, "\n".join([*rows[:4], text, rows[0], *rows[4:]]), "p.csv")
    column = {"comment": first} if place == "cell" else {text: ""}
    return workbook(tmp_path, contacts=points.assign(**column))


@pytest.mark.parametrize("place", ["sheet", "between", "cell", "header"])
def test_a_frame_that_is_named_anywhere_else_is_a_question(tmp_path, place):
    with pytest.raises(ValueError, match="says 'All in LPS', so its axes are not known"):
        remarked(tmp_path, place, "All in LPS")
    with pytest.warns(RuntimeWarning, match="speaks of a template"):
        remarked(tmp_path, place, "All in MNI")
    assert_points(remarked(tmp_path, place, "All in RAS"))
    if place != "between":
        answered = (POINTS * [-1, -1, 1]).add_suffix(" (LPS)")
        assert_points(remarked(tmp_path, place, "All in LPS", answered))


@pytest.mark.parametrize("column", ["Axes", "Reference frame", "Coord system"])
def test_a_column_may_state_the_axes(tmp_path, column):
    assert_points(workbook(tmp_path, contacts=(POINTS * [-1, -1, 1]).assign(**{column: "LPS"})))


@pytest.mark.parametrize(
    "title",
    [
        "Converted from LPS",
        "not LPS",
        "LPS to world",
        "was in SCS",
        "x: right to left; z: up",
        "x positive = left, y positive = posterior",
        "Implanted: LPS",
    ],
)
def test_axes_that_a_title_denies_are_a_question(tmp_path, title):
    with pytest.raises(ValueError, match="so its axes are not known"):
        read(tmp_path, f"{title}\n{TEXTS['csv']}\nLPS1,,,", "p.csv")
    assert_points(read(tmp_path, f"{title}\nname,R,A,S\n{PLAIN}", "p.csv"))


@pytest.mark.parametrize("lead", ["LPS", "RAI", "SCS"])
def test_a_lead_may_be_named_like_axes(tmp_path, lead):
    x = (-1 if lead == "LPS" else 1) * (20 + 3.5 * np.arange(6))
    points = pd.DataFrame({"x": x, "y": 5, "z": 9}, [f"{lead}{k}" for k in range(1, 7)])
    table = workbook(tmp_path, contacts=points.assign(lead=lead, note="posterior insula"))
    assert_allclose(1e3 * table["x"], x)


@pytest.mark.parametrize("column", ["in SOZ", "SOZ Y/N", "isSOZ", "SOZ contact?"])
def test_a_header_may_ask_for_the_seizure_zone(tmp_path, column):
    marks = ["y"] + ["n"] * (len(POINTS) - 1)
    table = workbook(
        tmp_path, p=POINTS.assign(**{column: marks}, region="cortex (near white matter)")
    )
    assert list(table["seizure_zone"]) == [mark == "y" for mark in marks]
    assert set(table["tissue"]) == {"gray"}


@pytest.mark.parametrize("place", ["sheet", "between", "cell"])
@pytest.mark.parametrize(
    "text",
    [
        "Lesion: left posterior superior temporal gyrus",
        "T1 voxel size 1 mm; coordinates in mm",
        "x: left to right / y: posterior to anterior",
    ],
)
def test_words_that_leave_the_axes_alone(tmp_path, place, text):
    assert_points(remarked(tmp_path, place, text))
    assert_points(read(tmp_path, f"{text}\n{TEXTS['csv']}", "p.csv"))


def test_voxels_by_other_names(tmp_path):
    with pytest.raises(ValueError, match="counts voxels"):
        remarked(tmp_path, "sheet", "Coordinates are voxel indices of T1.mgz")
    with pytest.raises(ValueError, match="voxels"):
        workbook(tmp_path, p=POINTS.add_suffix("_idx"))


def test_the_sides_that_a_table_states_check_its_x(tmp_path):
    sided = POINTS.assign(side=np.where(POINTS["x"] < 0, "L", "R"))
    assert_points(workbook(tmp_path, p=sided))
    with pytest.warns(RuntimeWarning, match="other side than"):
        workbook(tmp_path, p=sided.assign(x=-sided["x"]).rename(lambda name: f"Q{name}"))


def test_swapped_sides_show_wherever_the_origin_is(tmp_path):
    x = np.outer([1, -1], 20 + 3.5 * np.arange(6)).ravel() + 128
    names = [f"{lead}{k}" for lead in ("LA", "RA") for k in range(1, 7)]
    with pytest.warns(RuntimeWarning, match="other side than their L or R"):
        workbook(tmp_path, p=pd.DataFrame({"x": x, "y": 130, "z": 108}, names))


@pytest.mark.parametrize(("side", "cortex"), [("Left", "ctx-lh"), ("", "ctx-rh")])
def test_a_strip_in_the_midline_lies_on_the_side_that_is_stated(tmp_path, ball, side, cortex):
    is_strip = POINTS.index.str.startswith("E")
    points = POINTS.assign(x=POINTS["x"].mask(is_strip, 2), side=np.where(is_strip, side, ""))
    points.to_csv(tmp_path / "p.csv")
    table = mc.read_electrodes(tmp_path / "p.csv", atlas=ball, frame="surface")
    assert set(table["label"][is_strip].str[:6]) == {cortex}


def test_a_bids_table_without_rows(tmp_path):
    with pytest.raises(ValueError, match="sub-1_electrodes"):
        read(tmp_path, "name\tx\ty\tz", "sub-1_electrodes.tsv")


@pytest.mark.parametrize("name", ["p_SCS.tsv", "sub-01_space-CTF_electrodes.tsv"])
def test_a_conversion_remembers_a_frame_of_the_head(tmp_path, ball, name):
    ras = small.read(small.positions(tmp_path / name)).astype(dict.fromkeys("xyz", float))
    small.write(tmp_path / name, ras.assign(x=ras["y"], y=-ras["x"]))
    export, root = small.export(tmp_path), tmp_path / "bids"
    mc.convert_recording(export, root, electrodes=tmp_path / name, verbose="error")
    (stored,) = root.rglob("sub-*_electrodes.tsv")
    assert_allclose(1e3 * mc.read_electrodes(stored)[list("xyz")], ras[list("xyz")], atol=1e-3)
    with pytest.raises(ValueError, match="nose and the ears"):
        mc.convert_recording(export, root, atlas=ball, verbose="error")


def test_a_frame_above_bare_rows_at_the_start_of_a_name_or_in_a_sidecar(tmp_path):
    with pytest.raises(ValueError, match="counts voxels"):
        read(tmp_path, "# voxel coordinates\n" + lines("{name} {x} {y} {z}"), "p.txt")
    assert_points(read(tmp_path, (POINTS * [-1, -1, 1]).to_csv(), "LPScontacts.csv"))
    about = {"System": "Other", "Units": "mm", "SystemDescription": "voxel indices"}
    about = {f"iEEGCoordinate{key}": value for key, value in about.items()}
    (tmp_path / "sub-1_coordsystem.json").write_text(json.dumps(about))
    with pytest.raises(ValueError, match="counts voxels"):
        read(tmp_path, POINTS.to_csv(sep="\t"), "sub-1_electrodes.tsv")


def test_other_names_of_a_frame(tmp_path):
    for name in ("p_fsavg.csv", "p_colin27.csv"):
        assert read(tmp_path, TEXTS["csv"], name).attrs["frame"] == "mni"
    assert read(tmp_path, FCSV, "p_ACPC.fcsv").attrs["space"] == "ACPC"


@pytest.mark.parametrize("code", ["ALS", "LIA", "RPI", "PSL"])
@pytest.mark.parametrize("title", ["Orientation: {}", "{} coordinates", "The axes are {}"])
def test_any_code_of_axes_is_a_question(tmp_path, code, title):
    with pytest.raises(ValueError, match=f"says '.*{code}.*', so its axes are not known"):
        read(tmp_path, f"{title.format(code)}\n{TEXTS['csv']}", "p.csv")
    assert_points(read(tmp_path, f"Lead {code} of the second implant\n{TEXTS['csv']}", "p.csv"))


@pytest.mark.parametrize("kind", TEXTS)
def test_a_name_that_hints_at_a_template(tmp_path, kind):
    with pytest.warns(RuntimeWarning, match="'template' speaks of a template"):
        read(tmp_path, TEXTS[kind], f"p1_template.{kind}")


def test_slicers_axes_are_not_those_of_scs(tmp_path):
    with pytest.raises(ValueError, match="says SCS or CTF, but its format has RAS"):
        read(tmp_path, FCSV, "p_SCS.fcsv")


def test_a_sidecar_that_describes_other_axes_than_its_system_has(tmp_path):
    def described(text):
        about = {"iEEGCoordinateSystem": "ACPC", "iEEGCoordinateUnits": "mm"}
        about["iEEGCoordinateSystemDescription"] = text
        (tmp_path / "sub-01_coordsystem.json").write_text(json.dumps(about))
        return read(tmp_path, TEXTS["csv"].replace(",", "\t"), "sub-01_electrodes.tsv")

    usual = (
        "The origin is at the anterior commissure and the negative y-axis is passing through the "
        "posterior commissure. The positive z-axis is passing through a mid-hemispheric point in "
        "the superior direction."
    )
    assert_points(described(usual))
    for text in ("Stored as LPS.", "x: right to left"):
        with pytest.raises(ValueError, match="system ACPC, but describes other axes"):
            described(text)


def test_a_pts_file_may_hold_grids_and_strips(tmp_path, ball):
    assert_known_places(read(tmp_path, PTS, "p.pts", atlas=ball))


def converted(tmp_path, recorded, listed, verbose="error"):
    """Give the y of each of the export's three leads, if that of a listed one is 14 × its place."""
    names = [f"{lead}{k}" for lead in recorded for k in range(1, 8)]
    rows = [(f"{a}{k}", 3.5 * k, 14 * y, 5) for y, a in enumerate(listed) for k in range(1, 8)]
    small.write(tmp_path / "p.tsv", pd.DataFrame(rows, columns=["name", *"xyz"]))
    notes = [(2, f"{names[0]}-{names[1]} 2 mA"), (17, f"{names[12]}-{names[13]} 2 mA")]
    export = write_edf(tmp_path, small.microvolts(), names, small.RATE, notes)
    path = mc.convert_recording(
        export, tmp_path / "bids", electrodes=tmp_path / "p.tsv", verbose=verbose
    )
    return (1e3 * mc.read_contacts(path)["y"][::7] / 14).round().tolist()


@pytest.mark.parametrize("leads", ["ÅÄK", "ÅAÄ", "ЕЭK", "ÉÈÊ"])
def test_leads_that_are_alike_in_plain_letters_keep_their_positions(tmp_path, leads):
    assert converted(tmp_path, leads, leads[::-1]) == [2, 1, 0]
    with pytest.warns(RuntimeWarning, match="alike in plain letters"):
        mc.read_electrodes(tmp_path / "p.tsv")


@pytest.mark.parametrize("listed", ["OÖKM", "ÓKM"])
def test_a_lead_gets_no_positions_of_another_that_was_not_exported(tmp_path, listed):
    with pytest.raises(ValueError, match=r"alike in plain letters.*where Ö is O"):
        converted(tmp_path, "ÖKM", listed)


@pytest.mark.parametrize("system", ["UNCInfant", "fsLR", "NIHPD", "Talairach", "fsaverageSym"])
def test_every_template_of_bids_is_refused_with_a_patients_atlas(tmp_path, ball, system):
    name = f"sub-01_space-{system}_electrodes.tsv"
    with pytest.raises(ValueError, match="those of a template"):
        read(tmp_path, TEXTS["csv"].replace(",", "\t"), name, atlas=ball)


def test_columns_that_name_each_others_directions(tmp_path):
    with pytest.raises(ValueError, match="axes are not known"):
        read(tmp_path, f"name,X (anterior),Y (left),Z (superior)\n{PLAIN}")
    assert_points(read(tmp_path, f"name,X (right),Y (anterior),Z (superior)\n{PLAIN}"))


@pytest.mark.parametrize(("recorded", "listed"), [("Tp", "TP"), ("TP", "Tp")])
def test_a_final_p_that_may_be_a_prime(tmp_path, recorded, listed):
    with pytest.warns(RuntimeWarning, match=f"leads {recorded} and {listed}, which are taken for"):
        converted(tmp_path, [recorded, "K", "M"], [listed, "K", "M"], verbose="warning")


@pytest.mark.parametrize(
    ("title", "frame"),
    [
        ("Scanner RAS", "scanner"),
        ("Surface RAS", "surface"),
        ("tkrRAS", "surface"),
        ("Scanner RAS converted from tkrRAS", None),
        ("Scanner RAS (not surface RAS)", None),
        ("tkrRAS_to_scannerRAS", None),
        ("FreeSurfer RAS converted from scanner RAS", None),
        ("Converted from scanner RAS", None),
        ("T1 RAS of the depth and surface electrodes", None),
        ("MRI scanner Siemens Prisma", None),
    ],
)
def test_only_a_clear_title_tells_freesurfers_frames_apart(tmp_path, title, frame):
    assert read(tmp_path, f"{title}\n{TEXTS['csv']}", "p.csv").attrs.get("frame") == frame
    assert read(tmp_path, TEXTS["csv"], f"{title}.csv").attrs.get("frame") == frame
