"""Decisions that overrule the test, and what becomes of them in later runs."""

import re
import shutil

import pandas as pd
import pytest

import mne_carla as mc
from tests.batch.helpers import FIRST, QUICK, command, stamps, validator_errors

ONE = {"participant_label": "01", "report": False}


@pytest.fixture(scope="module")
def done(dataset, tmp_path_factory):
    """A run that was made with other than the default options."""
    out = tmp_path_factory.mktemp("done") / "out"
    options = {"tmax": 0.6, "detect": True, "min_amplitude": 1e-5, "epochs_rate": 100}
    mc.run_batch(dataset, out, method="low-variance", params={"n_neighbors": 1}, **options, **ONE)
    return out


@pytest.fixture
def out(done, tmp_path):
    return shutil.copytree(done, tmp_path / "out")


@pytest.fixture(scope="module")
def pairs(done):
    """Two channels that respond to A1-A2, and one that does not."""
    table = calls(done).loc["A1-A2"]
    return [*table.query("significant").index[:2], table.query("not significant").index[0]]


def calls(out):
    return mc.read_derivatives(out, participant_label="01").detections.set_index(
        ["site", "channel"]
    )


def decided(out, column="decision"):
    return calls(out)[column].dropna().droplevel("site").to_dict()


def write(out, *rows, header="site\tchannel\tdecision"):
    (path := out.parent / "review.tsv").write_text("\n".join([header, *map("\t".join, rows)]))
    return path


def kept(out):
    return pd.read_csv(out / "sub-01" / "ieeg" / f"{FIRST}_decisions.tsv", sep="\t")


def test_only_the_tables_change_and_later_runs_keep_it(dataset, out, pairs):
    found, agreed, missed = pairs
    rows = [("A2-A1", found.lower(), "Reject"), ("A1-A2", agreed, "accept")]
    before, files = calls(out), stamps(out)
    assert before["responds"].equals(before["significant"])
    path = write(out, *rows, ("A1-A2", missed, "accept"))
    assert set(mc.run_batch(dataset, out, review=path, **ONE)["status"]) == {"up to date"}
    changed = [p.name for p, time in stamps(out).items() if time != files.get(p)]
    tables = (
        "_sites.",
        "_sitechannels.",
        "_detections.",
        "_decisions.",
        "_notices.",
        "_record.",
        ".lock",
    )
    assert [name for name in changed if not any(part in name for part in tables)] == []
    after = calls(out)
    assert after.drop(columns=["responds", "decision"]).equals(
        before.drop(columns=["responds", "decision"])
    )
    differs = (after["responds"] != after["significant"]).fillna(False)
    assert after["responds"][differs].droplevel("site").to_dict() == {found: False, missed: True}
    sites = mc.read_derivatives(out).sites
    assert sites[["n_reviewed", "n_overruled", "n_stale"]].to_numpy().tolist() == [
        [3, 2, 0],
        [0, 0, 0],
    ]
    mc.run_batch(dataset, out, review=write(out, ("A1-A2", agreed, "clear")), **ONE)
    assert decided(out) == {found: "reject", missed: "accept"}


def test_rows_without_effect_are_named(dataset, out, pairs):
    rows = [("A1-A3", "B1"), ("A1-A2", "B100"), ("A1-A2", "A1"), ("A1-A2", pairs[0])]
    path = write(out, *((*row, "reject") for row in rows))
    with pytest.warns(RuntimeWarning, match="match nothing") as caught:
        mc.run_batch(dataset, out, review=path, **ONE)
    for part in (
        "line 2 (A1-A3 → B1) has an unknown site",
        "line 3 (A1-A2 → B100) has an unknown channel (Did you mean 'B10'?)",
        "line 4 (A1-A2 → A1) has no signal to judge (stimulated)",
    ):
        assert part in str(caught[0].message)
    assert decided(out) == {pairs[0]: "reject"}


@pytest.mark.slow
def test_a_changed_signal_makes_it_stale_until_it_returns(dataset, out, pairs):
    path, reject = write(out, ("A1-A2", pairs[0], "reject")), {pairs[0]: "reject"}
    first = {"method": "low-variance", "params": {"n_neighbors": 1}, "detect": True, **ONE}
    # The file is of the results that this very job replaces, and giving it again changes nothing.
    for method in ("average", "average", "bipolar"):
        with pytest.warns(RuntimeWarning) as caught:
            mc.run_batch(dataset, out, method=method, review=path, overwrite=True, **ONE)
        assert re.search(f"stale, since .*: A1-A2 → {pairs[0]}", str(caught[-1].message))
        assert not decided(out)
        assert calls(out)["responds"].equals(calls(out)["significant"])
        assert decided(out, "stale_decision") == (reject if method == "average" else {})
        assert kept(out)[["channel", "stale"]].to_numpy().tolist() == [[pairs[0], True]]
    shutil.rmtree(out / ".work")
    mc.run_batch(dataset, out, overwrite=True, **first)
    assert decided(out) == reject
    assert not kept(out)["stale"].any()


@pytest.mark.slow
def test_an_old_file_does_not_displace_a_newer_decision(dataset, out, pairs):
    def with_mark(decision):
        mark = calls(out).loc[("A1-A2", pairs[0]), "signal"]
        return ("A1-A2", pairs[0], decision, mark)

    header, old = "site\tchannel\tdecision\tsignal", with_mark("reject")
    mc.run_batch(dataset, out, method="average", detect=True, overwrite=True, **ONE)
    for row in (with_mark("accept"), old):
        mc.run_batch(dataset, out, review=write(out, row, header=header), **ONE)
    assert decided(out) == {pairs[0]: "accept"}
    assert kept(out)["stale"].tolist() == [False, True]
    with pytest.warns(RuntimeWarning, match="holds no decision|the earlier one stays") as caught:
        mc.run_batch(dataset, out, review=write(out, ("A1-A2", pairs[0], "")), **ONE)
    assert len(caught) == 2
    assert decided(out) == {pairs[0]: "accept"}


@pytest.mark.slow
def test_a_copy_of_the_detections_and_an_edit_of_what_is_kept(dataset, out, pairs):
    table = calls(out)
    table.loc[[("A1-A2", name) for name in pairs], "decision"] = "reject"
    rows = table.reset_index()
    rows["site"] = rows["site"].mask(rows["site"].duplicated())
    rows.to_excel(path := out.parent / "reviewed.xlsx")
    with pytest.raises(ValueError, match="the site or the channel is missing"):
        mc.run_batch(dataset, out, review=path, **ONE)
    table.to_excel(path)  # with merged cells of one site
    mc.run_batch(dataset, out, review=path, **ONE)
    assert decided(out) == dict.fromkeys(pairs, "reject")
    edited = kept(out)[1:].assign(decision="accept")
    edited.to_csv(out / "sub-01" / "ieeg" / f"{FIRST}_decisions.tsv", sep=";")
    mc.run_batch(dataset, out, method="low-variance", params={"n_neighbors": 1}, tmax=0.6, **ONE)
    assert decided(out) == dict.fromkeys(edited["channel"], "accept")
    assert not validator_errors(out)


@pytest.mark.slow
def test_several_participants_and_the_group(dataset, tmp_path):
    out = tmp_path / "out"
    mc.run_batch(dataset, out, method="auto", detect=True, **QUICK)
    mc.run_group(out, report=False)
    before = pd.read_csv(out / "group_distances.tsv", sep="\t")["n_responding"].sum()
    found = calls(out).query("significant").index
    files, rows = stamps(out), [(*pair, "reject") for pair in found]
    with pytest.raises(ValueError, match=r"line 2 .*sub-01_task-ccep, sub-02_task-ccep all have"):
        mc.run_batch(dataset, out, review=write(out, *rows), report=False)
    assert {p: t for p, t in stamps(out).items() if p.suffix != ".lock"}.items() <= files.items()
    path = write(out, *((*row, "1") for row in rows), header="site\tchannel\tdecision\tsubject")
    mc.run_batch(dataset, out, review=path, report=False)
    mc.run_group(out)
    after = pd.read_csv(out / "group_distances.tsv", sep="\t")["n_responding"].sum()
    assert after == before - len(found) > 0
    text = f"{len(found)} were reviewed and {len(found)} overruled"
    assert text in (out / "group_report.html").read_text(encoding="utf-8")
    network = mc.compute_network(mc.read_derivatives(out).detections)
    assert network.groupby("participant")["n_in"].sum().to_dict() == {"01": 0, "02": after}


@pytest.mark.slow
def test_a_sheet_without_marks_never_revives_any_of_its_decisions(dataset, out, pairs):
    def run(*decisions, **options):
        path = write(out, *(("A1-A2", pairs[0], word) for word in decisions))
        mc.run_batch(dataset, out, review=path, verbose="error", **options, **ONE)

    run("reject")
    run(method="average", overwrite=True)
    run("accept")
    with pytest.warns(RuntimeWarning, match="repeats a stale decision"):
        mc.run_batch(dataset, out, review=write(out, ("A1-A2", pairs[0], "reject")), **ONE)
    assert decided(out) == {pairs[0]: "accept"}
    run(method="median", overwrite=True)
    run("reject")
    assert not decided(out)


@pytest.mark.slow
def test_several_files_for_runs_that_were_made_differently(dataset, out, pairs, capsys):
    mc.run_batch(dataset, out, participant_label="02", method="average", report=False)
    files = [out.parent / f"{FIRST}_detections {k}.csv" for k in range(2)]
    for path, name in zip(files, pairs):
        path.write_text(f"site,channel,decision\nA1-A2,{name},reject")
    assert command(dataset, out, "participant", "--review", files[0], "--review", files[1]) == 0
    assert decided(out) == dict.fromkeys(pairs[:2], "reject")

    # A site with one current keeps its decisions when its name gains that current.
    first = {"method": "low-variance", "params": {"n_neighbors": 1}, "detect": True, **ONE}
    mc.run_batch(dataset, out, by="stim_current", overwrite=True, **first)
    mc.run_batch(dataset, out, review=write(out, ("A1-A2, 6 mA", pairs[2], "accept")), **ONE)
    assert decided(out) == dict.fromkeys(pairs[:2], "reject") | {pairs[2]: "accept"}

    # The advice to replace results names the measures that they have.
    words = dataset, out, "participant", "--participant-label", "02", "--no-report"
    assert command(*words, "--method", "average", "--detect", "--min-amplitude", "0.00002") == 0
    capsys.readouterr()
    assert command(*words, "--review", write(out, ("A1-A2", "C1", "reject"))) == 0
    assert "--detect --min-amplitude 0.00002" in capsys.readouterr().out


@pytest.mark.slow
def test_edits_that_no_run_has_taken_in(dataset, out, pairs):
    folder = out / "sub-01" / "ieeg"
    table = pd.read_csv(path := folder / f"{FIRST}_detections.tsv", sep="\t", dtype=str)
    table.loc[table["channel"] == pairs[0], "decision"] = "reject"
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    with pytest.raises(ValueError, match=r"typed into .*_detections\.tsv"):
        mc.run_batch(dataset, out, overwrite=True, **ONE)
    mc.run_batch(dataset, out, review=path, **ONE)
    mc.run_group(out, **ONE)
    path = folder / f"{FIRST}_decisions.tsv"
    path.write_text(path.read_text().replace("reject", "accept"))
    with pytest.raises(ValueError, match="edited after its tables were made"):
        mc.run_group(out, **ONE)
    mc.run_batch(dataset, out, review=path, **ONE)
    assert mc.run_group(out, **ONE)["n_reviewed"].sum() == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("participant --review absent.tsv", "absent.tsv is missing"),
        ("participant --review FILE --no-detect", "needs the detections"),
        ("participant --review FILE --trains", "takes no --review"),
        ("participant --review FILE --method average", "method was 'low-variance'"),
        ("participant --review FILE", "accept, and review.tsv, line 3 (A2-A1 → b01) says reject"),
        ("group --review FILE", "at the participant level first"),
    ],
)
@pytest.mark.slow
def test_bad_input(dataset, out, capsys, words, message):
    path = write(out, ("A1-A2", "B1", "accept"), ("A2-A1", "b01", "reject"))
    words = [path if word == "FILE" else word for word in words.split()]
    assert command(dataset, out, *words, "--participant-label", "01") == 2
    assert message in capsys.readouterr().err
    assert not decided(out)
