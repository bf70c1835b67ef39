"""A lab's file of positions, in the forms that labs have."""

import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.anatomy.implants import in_ball, lab_table
from tests.helpers import if_there

POINTS = in_ball()


def lines(form, factor=1.0, decimal="."):
    def number(value):
        return f"{value * factor:.6f}".rstrip("0").rstrip(".").replace(".", decimal)

    return "\n".join(
        form.format(name=name, lead=name[0], k=name[1:], **dict(zip("xyz", map(number, point))))
        for name, point in zip(POINTS.index, POINTS.to_numpy())
    )


def read(folder, text, name="contacts.csv", encoding="utf-8", **options):
    (folder / name).write_bytes(text.encode(encoding))
    return mc.read_electrodes(folder / name, **options)


def assert_points(table, signs=(1, 1, 1)):
    assert list(table["name"]) == list(POINTS.index)
    assert_allclose(1e3 * table[list("xyz")], POINTS * np.array(signs), atol=1e-3)


PLAIN = lines("{name},{x},{y},{z}")
FORMS = {
    "plain": f"name,x,y,z\n{PLAIN}",
    "titles and notes": f"Born 1,2,3,4\n\nLeft\nContact,X (mm),Y (mm),Z (mm)\n{PLAIN}\nEnd",
    "no header": lines("{name} {x}  {y}\t{z}"),
    "no header, names last": lines("{x};{y};{z};{name}"),
    "a comment as header": "# label R A S\n" + lines("{name} {x} {y} {z}"),
    "metres": "Label\tx\ty\tz\n" + lines("{name}\t{x}\t{y}\t{z}", 1e-3),
    "centimetres": "Label;x;y;z\n" + lines("{name};{x};{y};{z}", 0.1, ","),
    "quoted commas": "Label,x,y,z\n" + lines('{name},"{x}","{y}","{z}"', 1, ","),
    "another order": "z,Electrode,y,x\n" + lines("{z},{name},{y},{x}"),
    "lead and number": "Electrode,Contact,x,y,z\n" + lines("{lead},{k},{x},{y},{z}"),
    "one cell": "Channel\tWorld\n" + lines("{name}\t[{x}, {y}, {z}]"),
    "the patient's name": "Name,Contact,posX,posY,posZ\n" + lines("Doe 7,{name},{x},{y},{z}"),
    "voxels too": "name,vox_x,vox_y,vox_z,x,y,z\n" + lines("{name},1,2,{k},{x},{y},{z}"),
    "scores too": "name,score_1,score_2,score_3,x,y,z\n" + lines("{name},1,2,{k},{x},{y},{z}"),
    "a row of units": f"name,x,y,z,remark\n,mm,mm,mm,\n{PLAIN}\nTotal,900,80,7",
    "units in the cells": "name;x;y;z\n" + lines("{name};{x} mm;{y} mm;{z}mm"),
    "a header twice": f"name,x,y,z\n{PLAIN}\nname,x,y,z\n[],[],[],[]\n{PLAIN}",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(tmp_path, form):
    table = read(tmp_path, FORMS[form])
    assert_points(table)
    assert table["label"].isna().all()


@given(
    st.sampled_from("\t;|,"),
    st.permutations(["name", "x", "y", "z", "remark"]),
    st.sampled_from([1, 0.1, 1e-3]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.text("abé ;", max_size=8),
)
def test_any_spreadsheets_choices(tmp_path_factory, mark, order, factor, encoding, end, title):
    row = mark.join("é" if key == "remark" else f"{{{key}}}" for key in order)
    text = f"{title}\n{mark.join(order).upper()}\n" + lines(row, factor, ".,"[mark == ";"])
    assert_points(read(tmp_path_factory.mktemp("any"), text.replace("\n", end), encoding=encoding))


@pytest.mark.parametrize(
    ("header", "signs"),
    [
        ("name,L,P,S", (-1, -1, 1)),
        ("Coordinates in LPS\nname,x,y,z", (-1, -1, 1)),
        ("name,x (left),y (anterior),z (superior)", (-1, 1, 1)),
        ("name,X (L-R),Y (P-A),Z (I-S)", (1, 1, 1)),
    ],
)
def test_the_axes_directions(tmp_path, header, signs):
    assert_points(read(tmp_path, f"{header}\n{PLAIN}"), signs)


@pytest.mark.parametrize(
    ("name", "header", "frame"),
    [
        ("a_MNI152.csv", "name,x,y,z", "mni"),
        ("a.csv", "MNI coordinates\nname,x,y,z", "mni"),
        ("a.csv", "name,ICBM x,ICBM y,ICBM z", "mni"),
        ("a_MNI.csv", "name,native x,native y,native z", None),
    ],
)
def test_a_template_is_named_anywhere(tmp_path, name, header, frame):
    assert read(tmp_path, f"{header}\n{PLAIN}", name).attrs["frame"] == frame


def test_words_for_the_seizure_zone(tmp_path):
    marks = ["SOZ", "SOZ,IrritativeZone", "IrritativeZone", "non-SOZ", "", "x", "0", "yes"]
    table = read(tmp_path, POINTS.assign(**{"Seizure onset": marks * 4}).to_csv())
    assert list(table["seizure_zone"][:8]) == [1, 1, 0, 0, 0, 1, 0, 1]
    marks = [
        "outside SOZ",
        "extra-SOZ",
        "near SOZ",
        "yes, resected",
        "SOZ (resected)",
        "SOZ IrritativeZone",
    ]
    with pytest.warns(RuntimeWarning, match="'near SOZ', so the seizure onset zone is left unkn"):
        table = read(tmp_path, POINTS[:6].assign(SOZ=marks, Tissue="GM/WM").to_csv())
    assert list(table["seizure_zone"].astype("Int64").fillna(-1)) == [0, 0, -1, -1, 1, 1]
    assert set(table["tissue"]) == {"gray"}


@pytest.mark.parametrize(
    ("remarks", "signs"),
    [
        (["left is negative", "- = posterior", "superior"], (1, 1, 1)),
        (["L-", "P-", "I-"], (1, 1, 1)),
        (["+left/-right", "A+", "S+"], (-1, 1, 1)),
        (["L/R; + = R", "+ to anterior; - to posterior", "I-S; superior positive"], (1, 1, 1)),
        (["R - L", "A - P", "S - I"], (1, 1, 1)),
        (["R->L", "A->P", "I->S"], (-1, -1, 1)),
        (["right is negative", "anterior", "inferior"], (-1, 1, -1)),
    ],
)
def test_remarks_on_the_axes(tmp_path, remarks, signs):
    header = ",".join(["name", *(f'"{axis} ({text})"' for axis, text in zip("xyz", remarks))])
    assert_points(read(tmp_path, header + "\n" + lines("{name},{x},{y},{z}")), signs)


def test_what_a_title_or_a_footnote_says_of_the_axes(tmp_path):
    rows = lines("{name},{x},{y},{z}")
    assert_points(read(tmp_path, f"From a CT (DICOM)\nname,MNI_x,MNI_y,MNI_z\n{rows}"), (1, 1, 1))
    assert_points(read(tmp_path, f"name,x,y,z\n{rows}\nAll in (L/P/S)"), (-1, -1, 1))
    assert read(tmp_path, f"name,x,y,z\n{rows}\nSpace: MNI152").attrs["frame"] == "mni"
    both = lines("{name},{x},{y},{z},{x},{y},{z}")
    with pytest.raises(ValueError, match="heading over the first"):
        read(tmp_path, f",,Native,,,MNI,\nname,x,y,z,x,y,z\n{both}")
    with pytest.raises(ValueError, match="says DICOM"):
        read(tmp_path, f"From a CT (DICOM)\nname,x,y,z\n{rows}")


def test_a_merged_cell_counts_for_its_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [["name", "x", "y", "z", "SOZ"], *POINTS[:4].itertuples()]:
        book.active.append(list(row))
    book.active["E2"] = "yes"
    book.active.merge_cells("E2:E4")
    book.save(tmp_path / "a.xlsx")
    assert mc.read_electrodes(tmp_path / "a.xlsx")["seizure_zone"].tolist() == [1, 1, 1, 0]


def test_a_sheet_that_could_be_read_in_two_ways(tmp_path):
    table = POINTS.assign(Lead=POINTS.index.str[0], Contact=POINTS.index.str[1:])
    cases = {
        "Jackbox names the contacts otherwise": {"Jackbox": "J" + POINTS.index},
        "Lead changes while the numbers": {"Lead": table["Lead"].where(table["Contact"] == "2")},
        "seizure onset zone in SOZ": {"SOZ (first)": 0, "SOZ (second)": 1},
    }
    for said, columns in cases.items():
        with pytest.raises(ValueError, match=said):
            read(tmp_path, table.assign(**columns).to_csv(index=False))


def test_a_running_number_is_not_a_contacts(tmp_path):
    table = POINTS.assign(Electrode=POINTS.index.str[0], No=range(1, len(POINTS) + 1))
    with pytest.raises(ValueError, match="numbers in No run on from lead to lead"):
        read(tmp_path, table.to_csv(index=False))


@pytest.mark.parametrize(("stated", "signs"), [("LPS", -1), ("1", -1), ("RAS", 1), ("0", 1)])
def test_slicer(tmp_path, stated, signs):
    text = f"# Markups fiducial file version = 4.11\n# CoordinateSystem = {stated}\n"
    text += "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
    table = read(tmp_path, text + lines('{k},{x},{y},{z},0,0,0,1,1,1,0,{name},"a, b",'), "a.fcsv")
    assert_points(table, (signs, signs, 1))
    assert (table.attrs["frame"], table.attrs["space"]) == ("scanner", "ScanRAS")


def test_slicers_json(tmp_path):
    points = [{"label": name, "position": list(point)} for name, point in POINTS.iterrows()]
    text = json.dumps({"markups": [{"coordinateSystem": "LPS", "controlPoints": points}]})
    assert_points(read(tmp_path, text, "a.mrk.json"), (-1, -1, 1))


def test_ielvis(tmp_path):
    names = "1-Jan\nName, Depth/Strip/Grid, Hem\n" + lines("{name} D L").replace("E1 D", "E1 S")
    (tmp_path / "P.electrodeNames").write_text(names)
    text = "1-Jan\tmethod\nR A S\n" + lines("{x} {y} {z}")
    table = read(tmp_path, text, "P.LEPTO")
    assert_points(table)
    assert (table.attrs["frame"], list(table["name"][table["type"] == "ecog"])) == (
        "surface",
        ["E1"],
    )
    assert_points(mc.read_electrodes(tmp_path / "P.electrodeNames"))
    assert read(tmp_path, text, "P.FSAVERAGE").attrs["space"] == "fsaverage"
    with pytest.raises(ValueError, match=r"voxels .* P\.LEPTO"):
        read(tmp_path, text, "P.LEPTOVOX")
    with pytest.raises(ValueError, match=r"31 positions, but .* 32 names"):
        read(tmp_path, text.rpartition("\n")[0], "P.PIAL")
    with pytest.raises(FileNotFoundError, match=r"Q\.electrodeNames"):
        read(tmp_path, text, "Q.LEPTO")


def test_real_bids_tables_read_as_the_dataset_reads_them(shared):
    paths = sorted((shared / "openneuro").glob("ds00[34]*/sub-*/*/ieeg/*_electrodes.tsv"))[::3]
    for path in paths:
        ours = mc.read_electrodes(path, verbose="error").set_index("name")
        theirs = pd.read_csv(path, sep="\t", index_col="name").dropna(subset="x")
        theirs = theirs[theirs[list("xyz")].any(axis=1)]
        assert_allclose(1e3 * ours.loc[theirs.index, list("xyz")], theirs[list("xyz")])
        if "soz" in theirs:
            assert ours["seizure_zone"].sum() == theirs["soz"].eq("yes").sum()
    assert len(paths) > 3


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_a_workbook_with_two_rows_of_headings(tmp_path):
    rows = [[None, None, "Native", None, None, "MNI"], ["Lead", "No", *"xyzxyz", "SOZ?"]]
    for name, point in POINTS.iterrows():
        lead = name[0] if name[1] == "1" else None
        rows.append([lead, int(name[1:]), *point, *-point, "x" if name == "A2" else None])
    path = workbook(tmp_path / "a.xlsx", Notes=[["Seen", 1, 2, 3, 4]], Contacts=rows)
    with pytest.raises(ValueError, match=r"(?s)several sets.*'Native x'.*'MNI z'"):
        mc.read_electrodes(path)
    table = mc.read_electrodes(path, columns={axis: f"MNI {axis}" for axis in "xyz"})
    assert_points(table, (-1, -1, -1))
    assert (table.attrs["frame"], list(table["name"][table["seizure_zone"]])) == ("mni", ["A2"])


def test_two_sheets_and_a_name_that_became_a_date(tmp_path):
    rows = [["name", *"xyz"], *([name, *point] for name, point in POINTS.iterrows())]
    dated = [*rows, [datetime.date(2020, 3, 1), 1, 2, 3]]
    path = workbook(tmp_path / "a.xlsx", old=dated[:-1], new=rows)
    with pytest.raises(ValueError, match="'sheet': 'new'"):
        mc.read_electrodes(path)
    assert_points(mc.read_electrodes(path, columns={"sheet": "new"}))
    assert_points(mc.read_electrodes(workbook(path, Left=rows[:9], Right=[rows[0], *rows[9:]])))
    with pytest.raises(ValueError, match="line 34: the spreadsheet has made a date"):
        mc.read_electrodes(workbook(path, only=dated))


def test_the_real_workbook(shared):
    columns = {axis: f"fsaverage_coords_{k}" for k, axis in enumerate("xyz", start=1)}
    table = mc.read_electrodes(if_there(shared, "anatomy/contacts.xlsx"), columns=columns)
    lab, found = lab_table(shared), table.set_index("name")
    assert_allclose(1e3 * found.loc[lab.index, list("xyz")], lab[list(columns.values())])
    assert list(found.index[found["x"].isna()]) == ["Ref1", "Ref2", "Ref3", "Ref4"]
    assert (found["seizure_zone"].sum(), table.attrs["space"]) == (19, "fsaverage")
    assert found.loc["LGridA10", ["row", "column", "n_rows", "type"]].tolist() == [1, 1, 8, "ecog"]


def test_a_row_of_units_keeps_the_other_columns(tmp_path):
    text = "name,x,y,z,SOZ\n,cm,cm,cm,\n" + lines("{name},{x},{y},{z},1", 0.1)
    assert read(tmp_path, text)["seizure_zone"].sum() == len(POINTS)


def test_labels_and_plain_letters(tmp_path):
    text = "Name;Label;x;y;z\n" + lines("{name};Left-Amygdala;{x};{y};{z}").replace("B", "Ö")
    table = read(tmp_path, text)
    assert (set(table["tissue"]), set(table["lead"])) == ({"subcortical"}, set("AODE"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"name,a,b,c\n{PLAIN}", {}, "columns of numbers are a, b, c.*'x': 'a'"),
        (f"name,x,y,z\n{PLAIN}", {"columns": {"x": "xx", "y": "y", "z": "z"}}, "no column 'xx'"),
        (f"name,x,y,z\n{PLAIN}", {"columns": {"x": "x"}}, "all of x, y, z"),
        (f"name,x,y,z\n{PLAIN}", {"columns": {"Contact": "name"}}, "none of ours"),
        (f"name,x,y,z\n{PLAIN}", {"frame": "tkr"}, "frame must be one of"),
        (f"name,x,y,z\n{PLAIN}\nA1,1,2,3", {}, "line 34: A1 has another position"),
        (f"name,x,y,z\n{PLAIN}\nA9,1,x,3", {}, "line 34: .* not three plain numbers"),
        (f"name,x,y,z\n{PLAIN}\nA9,1.234.567,2,3", {}, "line 34: .* not three plain numbers"),
        (f"name,x,y,z\n{PLAIN}\nA9,1,5,2,5,3,5", {}, "line 34: 7 cells"),
        (f"name,x,y,z\n{PLAIN}\n,1,2,3", {}, "line 34: the position has no name"),
        (f"name,x (m),y (m),z (m)\n{PLAIN}", {}, "says m. .* fits mm.*position_unit='mm'"),
        ("name,x,y,z\nA1,20,1,1\nB1,3,1,1", {}, "fits cm and mm"),
        ("a,b,x,y,z\n" + lines("{name},Q{name},{x},{y},{z}"), {}, "candidates are a, b"),
        ("name,vox_x,vox_y,vox_z\n" + PLAIN, {}, "has voxels in vox_x"),
        ("name,x,y,z\nA1,n/a,n/a,n/a", {}, "no three columns of numbers"),
        ("", {}, "no three columns of numbers"),
        ("PK\x03\x04 cut short", {}, "cannot be read as a workbook"),
    ],
)
def test_errors(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **options)


def edited(**changes):
    points = POINTS.copy()
    for start, factor in changes.items():
        points[points.index.str.startswith(start)] *= factor
    return points


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (edited(B=1e-3), "contacts of B lie 0.005 mm apart"),
        (edited(B=0.1), "contacts of B lie 0.5 mm apart"),
        (edited(B8=[-1, 1, 1]), "B8 lie over 35 mm from the rest"),
        (POINTS[8:16].rename("L{}".format), "LB lie on the other side"),
        (POINTS.assign(tissue="G"), "the tissue 'G' is not known"),
        (POINTS[:16].rename(lambda n: "RL"[n[0] == "B"] + n), "RA, LB lie on the other side"),
    ],
)
def test_doubtful_positions(tmp_path, points, message):
    with pytest.warns(RuntimeWarning, match=message):
        table = read(tmp_path, points.to_csv())
    assert np.isfinite(table["x"]).all()
