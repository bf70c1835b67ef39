"""Files of decisions, as reports, spreadsheets and people write them."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mne_carla.core.decisions import mark_signal, same_signal
from mne_carla.core.tables import write_tsv
from mne_carla.io._review import read_review
from mne_carla.io._text import clean_cell

EXPECTED = [("A1-A2", "B 3", "accept"), ("A1-A2", "L'4", "reject")]


def read(path):
    return [(row.site, row.channel, row.decision) for row in read_review(path) if row.decision]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("site\tchannel\tdecision\nA1-A2\tB 3\taccept\nA1-A2\tL'4\treject\n", "utf-16"),
        (
            "Review, May\r\n\r\nDecision;Site;Channel\r\nACCEPT;A1–A2;B 3\r\nrejected ;A1-A2;L’4",
            "cp1252",
        ),
        (
            ',site,channel,decision,why\n0,A1-A2,B 3,Accept,"a, b\nc"\n1,A1-A2,L\'4,reject,\n',
            "utf-8-sig",
        ),
        (
            "site,channel,decision\nA1-A2,B 3,accept\nA1-A2,B9\n"
            "site,decision,channel\nA1-A2,reject,L'4",
            "ascii",
        ),
    ],
)
def test_as_it_is_typed(tmp_path, text, encoding):
    (path := tmp_path / "decisions.csv").write_bytes(text.encode(encoding))
    assert read(path) == EXPECTED


def test_every_sheet_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "one sheet for each day"])
    for row in EXPECTED:
        sheet = book.create_sheet()
        for cells in ([None, "site", "channel", "decision"], [None, *row]):
            sheet.append(cells)
    book.save(tmp_path / "decisions.xlsx")
    assert read(tmp_path / "decisions.xlsx") == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("A1-A2,B3,accept", "no row that names the columns"),
        ("site,channel,decision\nA1-A2,B3,yes", "line 2: the decision is 'yes'"),
        ("site,channel,decision\nA1-A2,B3,accept\n,B4,accept", "line 3: the site or the channel"),
        ("site,channel,decision\nA1-A2,B3,,accept", "line 2: 'accept' is not under"),
        ("site,channel,decision\nB3,accept", "line 2: 'accept' is not under"),
        ("site,channel,responds,decision\nA1-A2,B3,reject,", "line 2: 'reject' is not under"),
        ("site,channel,decision,Decision\nA1-A2,B3,accept,reject", "two columns are named"),
        ("site,channel,decision\nA1-A2,,exclude", "To exclude, name a channel"),
        ("site,channel,decision,onset\nA1-A2,,exclude,third", "the onset is 'third'"),
        (
            "site,channel,decision,signal\nA1-A2,B3,accept,1e+20",
            "not a valid value of the column signal",
        ),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    (path := tmp_path / "decisions.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"decisions\.csv.*{message}"):
        read(path)


NAMES = st.text("=+@-'\"<>(|,; \tAb1é", min_size=1, max_size=6).filter(lambda x: clean_cell(x) == x)


@given(st.lists(st.tuples(NAMES, NAMES, st.sampled_from(["accept", "reject"])), max_size=4))
def test_any_name_comes_back(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("names") / "decisions.tsv"
    write_tsv(path, pd.DataFrame(rows, columns=["site", "channel", "decision"]), path.parent)
    assert read(path) == rows
    with path.open(encoding="utf-8", newline="") as stream:
        assert not [c for row in csv.reader(stream, delimiter="\t") for c in row if c[0] in "=+@"]


@given(st.integers(0, 1000), st.floats(-6, -3), st.integers(20, 1500), st.integers(8, 40))
def test_a_mark_bears_a_change_that_is_small_against_the_noise(seed, exponent, n_times, count):
    noise, other = 10**exponent * np.random.default_rng(seed).normal(size=(2, count, n_times))
    response = 20 * 10**exponent * np.sin(np.linspace(0, 7, n_times))
    mark = mark_signal(noise + response)
    assert same_signal(mark, mark_signal((noise + response + 1e-3).astype(np.float32)))
    assert same_signal(mark, mark_signal(noise + response + 0.1 * other))
    for changed in (noise - response, noise + 0.9 * response, noise, other + response):
        assert not same_signal(mark, mark_signal(changed))
    # The marks of earlier releases end after the summary.
    assert same_signal(mark[:21], mark)
    assert not same_signal(mark[:21], mark_signal(noise + 0.9 * response))
