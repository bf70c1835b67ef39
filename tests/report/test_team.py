"""Two reviewers in a browser, the slips of a hand, and reading the page."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import mne_carla as mc
from tests.batch import small
from tests.batch.helpers import command
from tests.report.browser import downloaded, go_to, opened, part, press, settle, sign, unpack

pytestmark = pytest.mark.slow
both = pytest.mark.parametrize("firefox", [False, True], ids=["chromium", "firefox"])
REPORT = f"out/{small.RUN}_report.html"


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """Two currents, a spike in K2's third trial, and a contact that buzzes."""
    home, data = tmp_path_factory.mktemp("team"), small.microvolts()
    data[small.NAMES.index("K2"), 6 * small.RATE + 20 :][:8] += 900
    data[small.NAMES.index("K3")] += np.random.default_rng(0).integers(-400, 400, data.shape[1])
    notes = [(small.onsets_of(1)[0] - 0.5, f"{small.SITES[1]} 4 mA")]
    positions = small.positions(home / "contacts.tsv")
    mc.convert_recording(
        small.export(home, data=data, notes=notes),
        home / "bids",
        electrodes=positions,
        verbose="error",
    )
    rerun(home, "--method", "average", "--detect", "--by", "stim_current")
    return home


@pytest.fixture
def home(done, tmp_path):
    return shutil.copytree(done, tmp_path / "home")


def rerun(home, *words):
    assert command(home / "bids", home / "out", "participant", "--n-jobs", "1", *words) == 0
    return mc.read_derivatives(home / "out")


def save(page, home):
    name, content = downloaded(page, page.locator("[data-part=save]").click)
    (home / name).write_bytes(content)
    return home / name


def tour(page, name):
    page.get_by_label("The cells to go through").select_option(name)
    page.locator("[data-part=next]").click()


def decide(page, row, channel, key):
    press(page, "n")
    go_to(page, row, channel)
    press(page, key)


def box(page, name):
    return page.locator(f"[data-part={name}]").bounding_box()


@both
def test_two_reviewers_at_one_computer(home, firefox):
    with opened(home / REPORT, firefox=firefox, reviewer=None) as page:
        decide(page, 0, "M3", "r")
        assert (
            part(page, "said").startswith("Type your name") and part(page, "count") == "0 decided"
        )
        page.keyboard.type("Tara")  # of which T would hide the page, and A and R would decide
        press(page, "Enter", "r")
        assert part(page, "count") == "1 decided, 1 not in the tables yet"
        decide(page, 0, "M5", "r")
        first, again = save(page, home), save(page, home)
        assert first != again and "_decisions_Tara_" in first.name
        rerun(home, "--review", first)
        page.reload()
        sign(page, "Ben")
        decide(page, 0, "M3", "a")
        saved = pd.read_csv(second := save(page, home), sep="\t")
        assert saved[["channel", "reviewer"]].to_numpy().tolist() == [["M3", "Ben"]]
        assert rerun(home, "--review", second).detections["disputed"].sum() == 1
        page.reload()
        sign(page, "Tara")
        tour(page, "disputed")
        assert part(page, "pair").endswith("M3") and "Ben: accept" in part(page, "facts")
        assert page.locator("[data-part=reject]").get_attribute("aria-pressed") == "true"
        page.get_by_label("Settle").check()
        page.locator("[data-part=reject]").click()
        assert part(page, "said").startswith("None is left")
        found = rerun(home, "--review", save(page, home)).detections
        assert not found["disputed"].any() and found["decision"].count() == 2


def test_a_blind_review_of_the_random_sample(home):
    with opened(home / REPORT) as page:
        decide(page, 0, "M3", "r")
        rerun(home, "--review", save(page, home))
        page.reload()
        sign(page, "Ben")
        page.get_by_label("Blind").check()
        press(page, "n")
        total = int(part(page, "left").split()[0])
        for _ in range(total):
            text = page.locator("#content").inner_text().partition("Each row is")[0]
            assert not any(word in text for word in ("ignificant", "espond", "Ada", "Doubtful"))
            press(page, " ", "a" if part(page, "pair")[-2:] in ("M3", "M5") else "r")
        assert not page.get_by_text("the largest first").first.is_visible()
        found = rerun(home, "--review", save(page, home)).detections
    assert total == found["signal"].count()
    assert f"Ben and the test The random sample {total} {total}" in small.page(home / REPORT)


@both
def test_excluding_a_trial_and_a_suspect_contact(home, firefox):
    with opened(home / REPORT, firefox=firefox) as page:
        controls = page.locator(".carla-trials", has_text="K2 in trial 3")
        assert controls.get_by_label("Trial").input_value() == "3, at 6 s"
        controls.get_by_role("button", name="Exclude trial 3").click()
        grid = controls.locator("xpath=preceding-sibling::figure[1]//canvas").first
        grid.click(position={"x": 66, "y": 48})
        page.get_by_role("button", name="Exclude H5 in trial 1").click()
        page.locator(".carla-suspects").get_by_role("button", name="Exclude K3").click()
        page.reload()
        found = rerun(home, "--review", save(page, home))
        assert found.sites.filter(like="n_excluded").to_numpy().tolist() == [[1, 1, 1], [0, 1, 0]]
        page.reload()
        assert part(page, "count") == "0 decided"
        page.get_by_role("button", name="the trial at 6 s").click()
        assert rerun(home, "--review", save(page, home)).sites["n_trials"].tolist() == [8, 8]


def test_stale_decisions_are_confirmed_or_dismissed(home):
    with opened(home / REPORT) as page:
        for name in ("M3", "M5", "M4", "M6"):
            decide(page, 0, name, "r")
        rerun(home, "--review", save(page, home))
        small.edit(home / f"bids/{small.RUN}_channels.tsv", "name == 'M6'", status="bad")
        rerun(home, "--method", "laplacian", "--detect", "--by", "stim_current", "--overwrite")
        page.reload()
        assert part(page, "count") == "0 decided, ⚠ 4 stale"
        decide(page, 0, "M3", "c")
        assert part(page, "said").startswith("Dismissed the stale decision")
        page.get_by_role("button", name="Confirm all").click()
        page.reload()
        assert "stale" not in part(page, "count")
        found = rerun(home, "--review", save(page, home))
        assert set(found.detections.dropna(subset="decision")["channel"]) == {"M4", "M5"}
        assert not found.notices["code"].str.startswith("decisions").any()
        # Without the condition, the sites have other names.
        rerun(home, "--method", "bipolar", "--detect", "--overwrite")
        page.reload()
        page.get_by_role("button", name="Dismiss all").click()
        found = rerun(home, "--review", save(page, home))
        assert not found.notices["code"].str.startswith("decisions").any()
        page.reload()
        assert part(page, "count") == "0 decided"


def test_confirming_gives_nobody_anothers_decision(home):
    site = mc.read_derivatives(home / "out").sites["site"][0]
    rows = [("M3", "accept", "Ada"), ("M3", "reject", "Ben"), ("M3", "reject", "")]
    rows += [("M5", "accept", "Ada"), ("M5", "reject", "Ben")]
    table = pd.DataFrame(rows, columns=["channel", "decision", "reviewer"]).assign(site=site)
    small.write(home / "rows.tsv", table)
    rerun(home, "--review", home / "rows.tsv")
    rerun(home, "--method", "laplacian", "--detect", "--by", "stim_current", "--overwrite")
    with opened(home / REPORT) as page:
        page.get_by_role("button", name="Confirm all").click()
        assert pd.read_csv(save(page, home), sep="\t")["decision"].tolist() == ["accept"] * 2
        page.get_by_label("Settle").check()
        page.get_by_role("button", name="Confirm all").click()
        saved = pd.read_csv(save(page, home), sep="\t")
        assert saved[["channel", "decision"]].to_numpy().tolist() == [["M3", "reject"]]
        assert "2 stale" in part(page, "count")


def test_a_pair_that_is_disputed_again_is_settled_anew(home):
    site = mc.read_derivatives(home / "out").sites["site"][0]
    rows = {"site": site, "channel": "M3", "decision": ["reject", "accept"], "reviewer": ["", "Cy"]}
    small.write(home / "rows.tsv", rows)
    rerun(home, "--review", home / "rows.tsv")
    with opened(home / REPORT, reviewer="NA") as page:
        decide(page, 0, "M4", "r")
        assert pd.read_csv(save(page, home), sep="\t")["reviewer"].tolist() == ["NA."]
        page.get_by_label("Settle").check()
        page.locator("[data-part=next]").focus()
        decide(page, 0, "M5", "r")
        assert pd.read_csv(save(page, home), sep="\t")["channel"].tolist() == ["M5"]
        decide(page, 0, "M3", "r")
        assert not rerun(home, "--review", save(page, home)).detections["disputed"].any()


def test_a_pending_change_outlasts_a_colleagues_exclusion(home):
    with opened(home / REPORT) as page:
        decide(page, 0, "M3", "r")
        rerun(home, "--review", save(page, home))
        page.reload()
        decide(page, 0, "M3", "a")
        small.write(home / "x.tsv", {"site": [""], "channel": "K4", "decision": "exclude"})
        assert rerun(home, "--review", home / "x.tsv").detections["decision"].count() == 1
        page.reload()
        found = rerun(home, "--review", save(page, home)).detections
        assert found["decision"].dropna().tolist() == ["accept"]


def test_what_the_release_left_in_the_browser(home):
    row = mc.read_derivatives(home / "out").detections.query("significant").iloc[0]
    key = json.dumps([row["recording"], row["site"], row["channel"], row["signal"][:21]])
    entry = json.dumps({"decision": "reject", "known": [None], "page": "/elsewhere"})
    with opened(home / REPORT) as page:
        page.evaluate("([k, v]) => localStorage.setItem(k, v)", [f"mne-carla:{key}", entry])
        page.reload()
        assert part(page, "count") == "1 decided, 1 not in the tables yet"


@both
def test_no_slip_decides_an_unseen_cell(home, firefox):
    with opened(home / REPORT, firefox=firefox) as page:
        press(page, "n")
        for menu in ("The cells to go through", "Colour by", "Condition"):
            page.get_by_label(menu).first.focus()
            press(page, "r", "a")
        assert part(page, "count") == "0 decided"
        tour(page, "any cell")
        page.locator("[data-part=accept]").dblclick()
        assert part(page, "count").startswith("1 decided")
        page.wait_for_timeout(600)  # at least as long as a double click
        press(page, "n")
        matrix, chosen = box(page, "matrix"), part(page, "pair")
        page.mouse.move(matrix["x"] + 400, matrix["y"] + 8, steps=3)
        settle(page)
        assert part(page, "pair") != chosen
        press(page, "n")
        seen = part(page, "pair")
        page.mouse.move(matrix["x"] + 401, matrix["y"] + 8)
        press(page, "a")
        assert part(page, "said") == f"Accepted {seen}."
        page.mouse.move(matrix["x"] + 500, matrix["y"] + 8, steps=3)
        settle(page)
        press(page, "a")
        assert part(page, "said").startswith("Nothing was decided")
        page.evaluate("window.scrollBy({top: 200, behavior: 'instant'})")
        press(page, "a")
        assert part(page, "count").startswith("2 decided")


@both
def test_links_and_scrolling(home, firefox):
    with opened(home / REPORT, firefox=firefox) as page:
        page.locator("#toc").get_by_role("link", name="Responses", exact=True).click()
        page.wait_for_function("document.activeElement.dataset.part === 'matrix'")
        settle(page)
        press(page, " ")
        assert part(page, "count").startswith("1 decided"), part(page, "said")
        page.evaluate("window.scrollBy({top: -120, behavior: 'instant'})")
        page.get_by_label("The cells to go through").select_option("any cell")
        settle(page)
        before = box(page, "accept")
        for own in (box(page, "next"), before):
            page.mouse.click(own["x"] + 9, own["y"] + 9)
        assert part(page, "count").startswith("2 decided")
        assert box(page, "accept") == before
        for top in (100, 200):
            page.evaluate(f"window.scrollBy({{top: {top}, behavior: 'instant'}})")
            assert (
                box(page, "panel")["y"] + box(page, "panel")["height"]
                <= box(page, "names")["y"] + 1
            )
        page.get_by_label("Condition").first.select_option("2 mA")
        tour(page, "significant")
        while "2 mA" in part(page, "pair") and not part(page, "said").startswith("None"):
            press(page, "a")
        assert part(page, "said") == "None is left in this condition. Going on with 4 mA."
        folded = "document.querySelectorAll('.accordion-collapse')"
        page.evaluate(f"[...{folded}].slice(4).forEach(x => x.classList.remove('show'))")
        press(page, "Enter")
        assert page.locator(":target").is_visible()


@both
def test_every_figure_can_be_saved_whole(home, firefox):
    with opened(home / REPORT, firefox=firefox) as page:
        figures = page.locator("figure").all()
        assert len(figures) > 10
        for figure in filter(lambda own: own.is_visible(), figures):
            name, content = downloaded(page, figure.locator("button.carla-save").click)
            if name.endswith(".svg"):
                assert content.rstrip().endswith(b"</svg>")
            elif canvases := [own.bounding_box() for own in figure.locator("canvas").all()]:
                height = canvases[-1]["y"] + canvases[-1]["height"] - canvases[0]["y"]
                picture = Image.open(io.BytesIO(content)).convert("L")
                assert picture.height >= 4 * height - 4 and picture.width > 3000
                assert (
                    picture.crop((0, picture.height - 400, 1200, picture.height)).getextrema()[0]
                    < 99
                )
        _, content = downloaded(page, page.get_by_role("button", name="Matrix as PNG").click)
        assert Image.open(io.BytesIO(content)).height >= 4 * box(page, "figure")["height"] - 4


def test_nothing_is_cut_off_on_paper_or_in_a_narrow_window(home):
    with opened(home / REPORT) as page:
        text = small.page(home / REPORT)
        assert "No contact has a label. The patient's segmentation (--atlas) would" in text
        page.set_viewport_size({"width": 900, "height": 660})
        page.evaluate(
            """() => { window.drawn = []; const write = CanvasRenderingContext2D.prototype.fillText;
            CanvasRenderingContext2D.prototype.fillText = function (text, x, y, room) {
              const end = x + Math.min(this.measureText(text).width, room ?? Infinity);
              const right = this.getTransform().transformPoint({ x: end, y }).x;
              if (this.textAlign === "left") drawn.push([text, right - this.canvas.width]);
              write.call(this, text, x, y, room);
            }; }"""
        )
        page.get_by_label("Colour by").select_option("latency")
        page.evaluate("window.dispatchEvent(new Event('beforeprint'))")
        drawn = page.evaluate("drawn")
        assert {"As recorded", "after", "disputed", "K"} <= {text for text, _ in drawn}
        assert not [text for text, beyond in drawn if beyond > 1]
        page.emulate_media(media="print")
        cut = """[...document.querySelectorAll('body *')].filter((x) => x.checkVisibility() && (
          ['fixed', 'sticky'].includes(getComputedStyle(x).position)
          || (getComputedStyle(x).overflow !== 'visible' && x.scrollHeight > x.clientHeight + 1)
          || x.matches('details:not([open])'))).map((x) => x.outerHTML.slice(0, 80))"""
        assert page.evaluate(cut) == []
        assert page.locator("[data-brain] canvas").first.bounding_box()["height"] > 250
    for panels in (
        json.loads(x.partition("</script>")[0])
        for x in (home / REPORT)
        .read_text(encoding="utf-8")
        .split('<script type="application/json">')[1:]
    ):
        for panel in (
            own for own in panels if isinstance(own, dict) and "quiet to" in own["title"]
        ):
            rows = [unpack(own["values"]) + np.c_[own["offsets"]] for own in panel["layers"]]
            assert panel["y"][1] <= np.min(rows) and np.max(rows) <= panel["y"][0]


def test_a_withdrawal_outlasts_a_reload_and_undoes_the_saved_file(home):
    with opened(home / REPORT) as page:
        decide(page, 0, "M3", "r")
        page.get_by_role("button", name="Exclude trial").first.click()
        press(page, " ")  # which scrolls, and does not click again
        settle(page)
        first = save(page, home)
        assert sorted(pd.read_csv(first, sep="\t")["decision"]) == ["exclude", "reject"]
        first = first.rename(home / "first.tsv")
        decide(page, 0, "M3", "c")
        page.locator("button[aria-pressed=true]").first.click()
        page.reload()
        second = save(page, home)
        assert rerun(home, "--review", first).sites["n_trials"].nunique() == 2
        found = rerun(home, "--review", second)
        assert found.sites["n_trials"].nunique() == 1 and not found.detections["decision"].count()


@pytest.mark.parametrize("change", ["small", "large"])
def test_pending_decisions_reach_a_new_report_under_another_name(home, change):
    with opened(home / REPORT) as page:
        decide(page, 0, "M3", "r")
        small.write(home / "x.tsv", {"site": [""], "channel": "K4", "decision": "exclude"})
        large = ["--method", "laplacian", "--detect", "--by", "stim_current", "--overwrite"]
        rerun(home, *(large if change == "large" else ["--review", home / "x.tsv"]))
        page.goto(shutil.copy(home / REPORT, home / "report (1).html").as_uri())
        assert ("1 stale" if change == "large" else "1 decided") in part(page, "count")


def test_typing_a_name_while_settling_decides_nothing(home):
    with opened(home / REPORT) as page:
        press(page, "n")
        page.get_by_label("Settle").check()
        page.locator("[data-part=reviewer]").click(force=True)
        page.keyboard.type("Clara")
        assert part(page, "count") == "0 decided"


def test_a_tab_with_an_older_report_changes_nothing(home):
    with opened(home / REPORT) as old:
        decide(old, 0, "M5", "r")
        old.get_by_role("button", name="Exclude trial").first.click()
        before = rerun(home, "--review", save(old, home)).sites["n_trials"].sum()
        with old.expect_popup() as popup:
            old.evaluate("window.open(location.href)")
        (new := popup.value).wait_for_url(old.url)
        settle(new)
        decide(new, 0, "M3", "r")
        decide(new, 0, "M5", "c")
        new.locator("button[aria-pressed=true]").first.click()
        old.locator("[data-part=save]").click()
        assert part(old, "said").startswith("Another report of this run was opened")
        found = rerun(home, "--review", save(new, home))
        assert found.sites["n_trials"].sum() == before + 1
        decided = found.detections.dropna(subset=["decision", "stale_decision"], how="all")
        assert list(decided["channel"]) == ["M3"]


def test_ones_own_exclusion_is_saved_beside_a_colleagues(home):
    with opened(home / REPORT) as page:
        page.get_by_role("button", name="Exclude trial").first.click()
        own = small.read(save(page, home))
        small.write(home / "ben.tsv", own.assign(reviewer="Ben"))
        rerun(home, "--review", home / "ben.tsv")
        page.reload()
        assert small.read(save(page, home)).equals(own)
