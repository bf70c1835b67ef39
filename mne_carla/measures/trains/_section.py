"""The section on trains of high-frequency stimulation."""

from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla.drawing import _html
from mne_carla.measures.trains._figures import (
    plot_train_circle,
    plot_train_contacts,
    plot_train_distances,
    plot_train_matrix,
    plot_train_spectrum,
    plot_train_tfr,
    train_names,
)
from mne_carla.measures.trains._networks import compute_outdegree, positions, usable_rows

_RANGES = ["all", "short", "long"]
_SOURCE = (
    "The method is that of Barborica et al. (2022), Human Brain Mapping 43(5), 1657–1675. This "
    "implementation was validated on simulated trains only."
)


def train_blocks(
    responses: pd.DataFrame, raw: mne.io.BaseRaw | None, contacts: pd.DataFrame | None
) -> list[_html.Block]:
    """Draw a table of trains, their network, and the signals of the strongest response."""
    rows: list[list[Any]] = []
    names = train_names(responses)
    for onset, train in responses.groupby("onset"):
        scored = train[usable_rows(train)]
        best = scored.loc[scored["amplitude"].idxmax()] if scored["significant"].any() else None
        strongest = None if best is None else f"{best['channel']}, {best['amplitude'] * 1e6:.1f} µV"
        count = f"{scored['significant'].sum()} of {len(scored)}"
        if scored.empty:
            count = f"not scored: {train['reason'].iloc[0] or 'clipped'}"
        degree = compute_outdegree(train).iloc[0]
        rows.append([names[onset], train["stim_freq"].iloc[0], count, degree, strongest])
    rows.sort(key=lambda row: not np.isnan(row[3]))
    header = ["Train", "Rate (Hz)", "Channels that respond", "Normalised outdegree", "Strongest"]
    styles = ["table-warning" for row in rows if np.isnan(row[3])]
    blocks = [
        _html.Block("Trains", _html.table(header, rows, styles) + _html.paragraph(_SOURCE, "small"))
    ]

    usable, ax = usable_rows(responses), _html.new_axes((11, 2.2 + 0.15 * min(len(rows), 50)))
    html: str = _html.image(plot_train_matrix(responses, axes=ax), "The significant responses.")
    caption = "The upper quartile of the significant responses; stars are stimulation sites."
    if "stim_site" in responses and (responses["significant"] & usable).any():
        html += _html.image(plot_train_circle(responses, axes=_html.new_axes((7, 6))), caption)
        if contacts is not None and np.isfinite(positions(responses, contacts)[1]).any():
            panels = _html.new_axes((11, 3.4), columns=3)
            html += _html.image(plot_train_contacts(responses, contacts, axes=panels), caption)
    blocks.append(_html.Block("Network", html + _by_distance(responses)))

    if raw is not None and usable.any():
        best = responses.iloc[np.nanargmax(responses["amplitude"].where(usable))]
        panels = _html.new_axes((11, 3.4), columns=2)
        for draw, ax in zip((plot_train_spectrum, plot_train_tfr), panels):
            figure = draw(raw, best["onset"], best["channel"], stim_freq=best["stim_freq"], axes=ax)
        caption = "The artefact's lines should lie between those of the response."
        blocks.append(_html.Block("The strongest response", _html.image(figure, caption)))
    return blocks


def _by_distance(responses: pd.DataFrame) -> str:
    if "distance" not in responses or responses["distance"][usable_rows(responses)].count() < 2:
        return ""
    figure = plot_train_distances(responses, axes=_html.new_axes((11, 3), columns=3))
    return _html.image(figure, "The responses by distance, in steps of 5 mm.")


def group_train_blocks(
    responses: pd.DataFrame, maps: pd.DataFrame, account: dict[str, Any]
) -> list[_html.Block]:
    """Sum up all participants' trains, by distance and by region."""
    rows = []
    for label, own in responses.groupby("participant"):
        scored, n_trains = own[usable_rows(own)], len(own.drop_duplicates(["recording", "onset"]))
        rows.append([label, n_trains, len(own), len(scored), int(scored["significant"].sum())])
    html: str = _html.table(["Participant", "Trains", "Channels in all", "Scored", "Respond"], rows)
    html += _by_distance(responses)
    lacking = ", ".join(f"{count} ({why})" for why, count in account["LeftOut"].items())
    html += _html.paragraph(
        f"The map by region rests on {account['Pooled']} of {account['Pairs']} rows. Left out are "
        f"{lacking}. For a map of each clinical effect, give group_responses.tsv to "
        "hfs.pool_responses."
    )
    if len(maps):
        wide = 1e6 * maps.pivot_table("amplitude", "region", "range").reindex(columns=_RANGES)
        header = ["Region", *(f"Mean amplitude, {name} (µV)" for name in _RANGES)]
        html += _html.table(header, wide.itertuples())
    return [_html.Block("Trains", html + _html.paragraph(_SOURCE, "small"))]
