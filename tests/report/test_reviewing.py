"""A review in the browser, from the first key to the new page."""

import csv
import re

import numpy as np
import pytest

import mne_carla as mc
from mne_carla.simulation import simulate_ccep, write_bids
from tests.batch.helpers import command
from tests.measures.test_clipping import HELD, overloaded
from tests.report.browser import go_to, opened, part, press, sign

pytestmark = pytest.mark.slow
ODD = ["=1+1", '"x" y', "<img src=x onerror=alert(1)>", "</script>'"]


def save(page, folder):
    with page.expect_download() as download:
        press(page, "s")
    download.value.save_as(path := folder / download.value.suggested_filename)
    return path


@pytest.fixture
def run(tmp_path):
    """A run whose responders to the first site have odd names."""
    epochs, truth = simulate_ccep(n_channels=30, n_responsive=6, sites=2, sfreq=500, amplitude=3e-4)
    names = [name for name in truth["A1-A2"].responsive if name[0] == "C" or int(name[1:]) > 4]
    epochs.rename_channels(dict(zip(names, ODD)))
    bids, out = write_bids(epochs, tmp_path / "bids").root, tmp_path / "out"
    assert command(bids, out, "participant", "--method", "auto", "--detect") == 0
    return bids, out, next(out.rglob("*_report.html"))


def test_from_the_keyboard_to_the_new_page(run, tmp_path):
    bids, out, report = run
    before = mc.read_derivatives(out).detections
    own = before[before["site"] == "A1-A2"]
    assert set(ODD) <= set(own.query("significant")["channel"])
    quiet = own.query("not significant")["channel"].iloc[-1]
    with opened(report) as page:
        press(page, "n")
        for name in ODD:
            go_to(page, 0, name)
            press(page, "r")
            assert part(page, "call") == "✗ Rejected: no response"
        go_to(page, 0, quiet)
        press(page, "a", "r", "Home", "z")
        assert (part(page, "pair"), part(page, "call")[0]) == (f"A1-A2 → {quiet}", "✓")
        go_to(page, 0, "A1")
        press(page, "a")
        assert part(page, "said") == "This pair has no signal to judge."
        page.reload()
        assert part(page, "count") == "5 decided, 5 not in the tables yet"
        press(page, "n")
        saved = save(page, tmp_path)
        with saved.open(encoding="utf-8-sig", newline="") as stream:
            cells = {row["channel"] for row in csv.DictReader(stream, delimiter="\t")}
        assert cells == {"'=1+1", *ODD[1:], quiet}

        assert command(bids, out, "participant", "--review", saved) == 0
        after = mc.read_derivatives(out).detections
        assert after["significant"].equals(before["significant"])
        changed = after[(after["responds"] != after["significant"]).fillna(False)]
        expected = dict.fromkeys(ODD, "reject") | {quiet: "accept"}
        assert dict(zip(changed["channel"], changed["decision"])) == expected
        old, new = (mc.compute_network(x).set_index("contact") for x in (before, after))
        assert new["n_out"]["A1"] == old["n_out"]["A1"] - 3
        assert list((old["n_in"] - new["n_in"])[[*ODD, quiet]]) == [1, 1, 1, 1, -1]

        page.reload()
        text = page.locator("#content").text_content()
        assert "5 were reviewed and 5 overruled" in text
        assert f"({new['n_out']['A1']} of {new['n_out_tested']['A1']})" in text
        assert not page.locator("img[src=x]").count()
        page.evaluate("localStorage.clear()")
        page.reload()
        sign(page, "Ada")
        assert part(page, "count") == "5 decided"
        press(page, "n")
        go_to(page, 0, ODD[2])
        assert part(page, "call") == "✗ Rejected: no response"
        press(page, "c")
        assert command(bids, out, "participant", "--review", save(page, tmp_path)) == 0
        assert mc.read_derivatives(out).detections["decision"].count() == 4

        # One more that is never saved, and then other signals.
        page.reload()
        press(page, "n")
        go_to(page, 1, "A3")
        press(page, "a")
        words = ["--method", "laplacian", "--detect", "--overwrite"]
        assert command(bids, out, "participant", *words) == 0
        page.reload()
        assert re.search(
            r"decisions are stale[^.]*?(→[^.→]*){4}\.", page.locator(".alert").first.text_content()
        )
        assert part(page, "count") == "0 decided, 1 not in the tables yet, ⚠ 5 stale"
        press(page, "n")
        assert "\tA3\taccept\t" in save(page, tmp_path).read_text(encoding="utf-8")
        page.get_by_label("The cells to go through").select_option("stale")
        # The odd names are on no lead, so the Laplacian gives them no signal.
        assert (part(page, "left"), part(page, "stale").count("(reject)")) == ("2 left", 3)


def test_changes_in_a_tab_that_was_not_reloaded(run, tmp_path):
    bids, out, report = run
    with opened(report) as page:
        press(page, "n")
        for name in ODD[:2]:
            go_to(page, 0, name)
            press(page, "r")
        assert command(bids, out, "participant", "--review", save(page, tmp_path)) == 0
        press(page, "z")
        go_to(page, 0, ODD[0])
        press(page, "a")
        page.reload()
        assert part(page, "count") == "1 decided, 2 not in the tables yet"
        press(page, "n")
        assert command(bids, out, "participant", "--review", save(page, tmp_path)) == 0
        assert mc.read_derivatives(out).detections["decision"].dropna().tolist() == ["accept"]
        # No key decides on a cell that is out of sight.
        page.evaluate("window.scrollBy({top: 3000, behavior: 'instant'})")
        press(page, " ", "r", "c")
        assert part(page, "count") == "1 decided, 2 not in the tables yet"


def test_a_tour_of_the_doubtful_cells(tmp_path):
    assert command("demo", tmp_path) == 0
    table = mc.read_derivatives(tmp_path / "derivatives").detections
    table.index = table["site"] + " → " + table["channel"]
    found = table.query("significant")
    assert not found["obscured"].any()
    assert found.query("local")["latency"].min() > 0.02
    with opened(next(tmp_path.rglob("*_report.html"))) as page:
        assert "48 pulses at 4 sites" in page.locator("#content").text_content()[:3000]
        assert page.get_by_alt_text("The pulses that were found").evaluate("x => x.naturalWidth")
        press(page, "n")
        total, seen = int(part(page, "left").split()[0]), {}
        for left in range(total, 0, -1):
            assert part(page, "left") == f"{left} left"
            seen[part(page, "pair")] = part(page, "doubts"), part(page, "facts")
            assert page.locator("[data-part=facts]").evaluate(
                "x => x.scrollHeight <= x.clientHeight"
            )
            box = page.locator("[data-part=cursor]").bounding_box()
            assert 350 < box["y"] < 620
            press(page, " ")
        assert part(page, "said").startswith("None is left")
        # Leaving the matrix for a button must not change the cell that it is for.
        chosen = part(page, "pair")
        page.mouse.move(700, box["y"] + 5)
        assert part(page, "pair") != chosen
        page.get_by_role("button", name="Clear").click()
        assert (part(page, "said"), part(page, "left")) == (f"Cleared {chosen}.", "1 left")
    assert len(seen) == total
    assert set(table.query("0.02 <= p_adjusted <= 0.1 and not local").index) <= set(seen)
    assert not set(found.query("p_adjusted < 1e-3").index) & set(seen)
    assert total < len(found.query("not local")) / 2
    assert 0.02 < table["p_adjusted"][next(iter(seen))] < 0.1


def test_a_clipped_cell_and_a_large_one_that_the_test_missed(tmp_path):
    epochs, _ = overloaded(500)
    wave = 2e-3 * np.exp(-0.5 * ((epochs.times - 0.04) / 0.02) ** 2)
    epochs.get_data(copy=False)[:, epochs.ch_names.index("D9")] += np.outer(
        [1, 1, -0.75, -0.75] * 3, wave
    )
    with opened(mc.report.make_report("auto", epochs), tmp_path) as page:
        press(page, "n")
        go_to(page, 0, min(HELD))
        assert "reached its limit in 12 of 12 trials. It is not back at rest" in part(page, "facts")
        go_to(page, 0, "D9")
        assert "large but not significant" in part(page, "doubts")
