"""The connections of all participants: which pairs count, and those by distance and by region."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from mne_carla import viz
from mne_carla._logging import listing
from mne_carla.pages import _html
from mne_carla.pages._conditions import by_condition, switchable
from mne_carla.responses._pooling import pool
from mne_carla.responses._study import Study
from mne_carla.viz._study import matrix_size

_MOST_REGIONS = 60
_MOST_ROWS = 30
_RULE = (
    "Pairs that clipped count only if they were reviewed. A pair that several of a participant's "
    "runs have counts once, by the run with the most good trials. group_detections.tsv has every "
    "pair, and why it was left out."
)


def connection_blocks(study: Study, regions: pd.DataFrame) -> list[_html.Block]:
    """Show how often channels respond."""
    notes = {
        "the hardware reference responds, and so do most channels. Run them again with --method "
        "auto": list(study.doubtful),
        "they were processed without --detect": study.lacking,
    }
    html = _html.alerts(
        f"Left out are {listing(sites)}, since {why}." for why, sites in notes.items() if sites
    )

    def each(table: pd.DataFrame, draw: Callable[[pd.DataFrame], str]) -> str:
        parts = by_condition(table, study.conditions)
        return switchable({name: draw(rows) for name, rows in parts})

    participants = pool(study.pairs, [*study.conditions, "participant"])
    html += each(participants, partial(_table, keys={"participant": "Participant"}))
    html += _account(study) + _html.paragraph(_RULE, "small")
    blocks = [_html.Block("Connections", html), *_template(study.table)]
    if len(located := study.pairs.dropna(subset="distance")):
        blocks.append(_html.Block("Connections by distance", each(located, _by_distance)))
    if len(regions):
        blocks.append(_html.Block("Connections by region", each(regions, _by_region)))
    return blocks


def _account(study: Study) -> str:
    """Tabulate what became of the pairs in each table."""
    names = {"detections": "By participant", "distances": "By distance", "regions": "By region"}
    accounts = [study.account(name) for name in names]
    rows = [["All pairs of a site and a channel", *(own["Pairs"] for own in accounts)]]
    rows.append(["Tested", *(own["Tested"] for own in accounts)])
    for why in dict.fromkeys(why for own in accounts for why in own["LeftOut"]):
        if why != "not tested":
            rows.append([f"Left out: {why}", *(own["LeftOut"].get(why, 0) for own in accounts)])
    rows.append(["Pooled", *(own["Pooled"] for own in accounts)])
    return _html.table(["", *names.values()], rows)


def _template(table: pd.DataFrame) -> list[_html.Block]:
    """Draw the channels of all who have a template's positions."""
    placed = table[table["frame"].isin(["mni"])].dropna(subset=list("xyz"))
    placed = placed.drop_duplicates(["participant", "channel"]).rename(columns={"channel": "name"})
    tables = {label: own[["name", *"xyz"]] for label, own in placed.groupby("participant")}
    if not tables:
        return []
    for own in tables.values():
        own.attrs["frame"] = "mni"
    caption = "All participants' channels in the MNI152 template."
    if others := sorted(set(table["participant"]) - set(tables)):
        caption += f" These have no positions in a template: {listing(others, 20)}."
    figure = viz.plot_electrodes(tables, axes=_html.new_axes((11, 4.3), columns=3))
    return [_html.Block("Contacts", _html.image(figure, caption))]


def _table(pooled: pd.DataFrame, keys: dict[str, str]) -> str:
    header = [*keys.values(), "Pairs tested", "Responding", "%", "Local"]
    header += ["Median |N1| (µV)", "Latency (ms)"]
    numbers = pooled[["n_tested", "n_responding", "share", "n_local", "n1_amplitude", "n1_latency"]]
    rounded = (numbers.astype(float) * [1, 1, 100, 1, 1e6, 1e3]).round().astype("Int64")
    return _html.table(header, pd.concat([pooled[list(keys)], rounded], axis=1).to_numpy(object))


def _by_distance(pairs: pd.DataFrame) -> str:
    caption = (
        "In steps of 10 mm. A larger point stands for more pairs, and a thin line for a "
        "participant. The velocity is along a straight line, and counts responses that are not "
        "local too."
    )
    axes = _html.new_axes((11, 3), columns=3)
    return _html.image(viz.plot_response_distances(pairs, axes=axes), caption)


def _by_region(pooled: pd.DataFrame) -> str:
    most = pooled.sort_values("n_responding", ascending=False, kind="stable")[:_MOST_ROWS]
    keys = {"stim_label": "Stimulated", "label": "Recorded", "n_participants": "Participants"}
    html = _table(most, keys)
    if len(pooled) > len(most):
        note = f"These are the {len(most)} with most responses; group_regions.tsv has all."
        html += _html.paragraph(note, "small")
    if len(pooled) < 2:
        return html
    for key in ("stim_label", "label"):
        shown = pooled.groupby(key)["n_tested"].sum().nlargest(_MOST_REGIONS).index
        pooled = pooled[pooled[key].isin(shown)]
    n_few = int((pooled["n_tested"] <= 2).sum())
    captions = {
        "share": f"The pairs that respond, out of those tested. {n_few} of these {len(pooled)} "
        "cells rest on one or two pairs; compute_regions can hide those, and merge labels.",
        "n1_latency": "The median latency of their N1. Gray has none.",
    }
    figures = [
        _html.image(
            viz.plot_region_matrix(pooled, measure=key, axes=_html.new_axes(matrix_size(pooled))),
            caption,
        )
        for key, caption in captions.items()
    ]
    return "".join([*figures, _html.folded("The matrix in numbers", _numbers(pooled)), html])


def _numbers(pooled: pd.DataFrame) -> str:
    def describe(cell: Any) -> str:
        latency = "" if pd.isna(cell.n1_latency) else f", {1e3 * cell.n1_latency:.0f} ms"
        return f"{100 * cell.share:.0f}\u00a0% ({cell.n_responding}/{cell.n_tested}){latency}"

    cells = pooled.set_index(["stim_label", "label"])
    texts = pd.Series(map(describe, cells.itertuples()), cells.index, dtype=object).unstack()
    return _html.table(["Stimulated", *texts], texts.itertuples())
