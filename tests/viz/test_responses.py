import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from mne_carla import viz
from tests.helpers import NASTY, with_nasty_names


@pytest.fixture
def found(epochs):
    clean = mc.CARLA().fit_transform(with_nasty_names(epochs))
    return mc.detect_responses(clean), clean


@pytest.mark.parametrize(("measure", "unit"), [("amplitude", 1e6), ("latency", 1e3)])
def test_matrix(found, measure, unit):
    table = found[0]
    figure = viz.plot_response_matrix(table, measure=measure)
    figure.canvas.draw()
    ax = figure.axes[0]
    sites, names = ([t.get_text() for t in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis))
    ground, values = (image.get_array() for image in ax.images)
    for row in table.itertuples():
        cell = sites.index(row.site), names.index(row.channel)
        assert (ground[cell][0] < 1) == pd.isna(row.significant)
        if row.significant is not pd.NA and row.significant:
            assert values[cell] == pytest.approx(abs(getattr(row, measure)) * unit)
        else:
            assert values[cell] is np.ma.masked


def test_leads_and_space(found):
    table, clean = found
    responders = table[(table["site"] == NASTY) & table["significant"]]
    figure = viz.plot_response_leads(table, clean, NASTY)
    figure.canvas.draw()
    dots = [
        line.get_xdata()[0] for ax in figure.axes for line in ax.lines if line.get_marker() == "o"
    ]
    assert_allclose(sorted(dots), sorted(responders["latency"] * 1e3))

    contacts = pd.DataFrame({"name": clean.ch_names, "x": np.arange(30) / 1e3, "y": 0.0, "z": 0.0})
    figure = viz.plot_response_contacts(table, contacts, NASTY)
    figure.canvas.draw()
    *_, stimulated, coloured = figure.axes[0].collections
    assert_allclose(stimulated.get_offsets()[:, 0], [0, 1])
    assert_allclose(coloured.get_offsets()[:, 0], responders.index)
    assert_allclose(coloured.get_array(), responders["amplitude"].abs() * 1e6)


def test_no_responders_and_bad_input(found):
    table, clean = found
    silent = table.assign(significant=False)
    assert viz.plot_response_matrix(silent).axes[0].images[1].get_array().mask.all()
    with pytest.raises(ValueError, match="site must be one of"):
        viz.plot_response_leads(table, clean)
    with pytest.raises(ValueError, match="one participant"):
        viz.plot_response_matrix(pd.concat([table, table]))


def test_the_matrix_marks_spread_and_clipping():
    table = pd.DataFrame({"site": "X1-X2", "channel": ["A1", "A2", "A3", "A4"]}).assign(
        significant=[True, True, None, True],
        local=[True, False, None, None],
        clipped=[False, False, True, False],
        n1_amplitude=[1e-4, 2e-4, np.nan, np.nan],
    )
    ax = viz.plot_response_matrix(table, measure="n1_amplitude").axes[0]
    strips, crosses = ax.collections
    assert_allclose([path.vertices[:4, 0].mean() for path in strips.get_paths()], [1, 1])
    assert_allclose(crosses.get_offsets(), [[2, 0]])
    assert_allclose(ax.images[0].get_array()[0, :, 0], [1, 1, 0.8, 0])
    labels = {text.get_text() for text in ax.get_legend().get_texts()}
    assert {"thin: not local", "clipped", "no such peak"} < labels
