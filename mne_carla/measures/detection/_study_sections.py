"""How the contacts are connected, in the report of a run and in that of a study."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from mne_carla._logging import listing
from mne_carla.anatomy._matching import located_names
from mne_carla.core.contacts import Layout
from mne_carla.drawing import _html
from mne_carla.drawing._brain import plot_electrodes, plot_network
from mne_carla.measures.detection._network import compute_network
from mne_carla.measures.detection._pairs import tested_pairs
from mne_carla.measures.detection._pooling import Study, pool
from mne_carla.measures.detection._study_figures import (
    matrix_size,
    plot_region_matrix,
    plot_response_currents,
    plot_response_distances,
)

_DEGREES = (
    "The out-degree is the share of the tested pairs that respond when a contact is stimulated, "
    "and the in-degree the share of the sites to which it responds. Every response counts, local "
    "or not, and as reviewed; a pair that clipped counts only if it was reviewed."
)
_MOST_REGIONS = 60
_MOST_ROWS = 30
_POOLING_RULE = (
    "Pairs that clipped count only if they were reviewed. A pair that several of a participant's "
    "runs have counts once, by the run with the most good trials. group_detections.tsv has every "
    "pair, and why it was left out."
)


def network_blocks(
    detections: pd.DataFrame, conditions: Sequence[str], contacts: pd.DataFrame | None
) -> list[_html.Block]:
    """Draw the degrees under each condition, and the responses against the current."""
    if detections["site"].nunique() < 2 or (tested := tested_pairs(detections, False)).empty:
        return []
    network = compute_network(detections, by=conditions)
    placed = Layout(located := located_names(contacts), contacts if located else None)
    in_space = any(placed.value(name, "x") is not None for name in network["contact"])
    limit = network[["out_degree", "in_degree"]].max(axis=None) if conditions else None
    draw = partial(_degrees, contacts=contacts if in_space else None, limit=limit)
    html = _html.paragraph(_DEGREES) + _html.by_condition(network, conditions, draw)
    blocks = [_html.Block("Network", html)]
    if "stim_current" in conditions and tested["stim_current"].nunique() > 1:
        figure = plot_response_currents(detections, axes=_html.new_axes((9, 3.4), columns=2))
        caption = "On the left are the pairs that respond to at least one current."
        blocks.append(_html.Block("Responses by current", _html.image(figure, caption)))
    return blocks


def _degrees(network: pd.DataFrame, contacts: pd.DataFrame | None, limit: float | None) -> str:
    if contacts is None:
        axes, caption = _html.new_axes((11, 4.5), rows=3), "The degrees of each contact."
    else:
        axes, caption = _html.new_axes((11, 7), 2, 3), "A larger point has a higher degree."
    html = _html.image(plot_network(network, contacts, limit=limit, axes=axes), caption)

    def count(row: pd.Series, way: str) -> str | None:
        found, tested = row[f"n_{way}"], row[f"n_{way}_tested"]
        return f"{100 * found / tested:.0f} % ({found} of {tested})" if tested else None

    rows = [
        [
            *(row["contact"], count(row, "out"), count(row, "in")),
            *(1e6 * row["out_strength"], 1e6 * row["in_strength"], 100 * row["reciprocity"]),
        ]
        for _, row in network.iterrows()
    ]
    header = ["Contact", "Out-degree", "In-degree", "Out-strength (µV)", "In-strength (µV)"]
    table = _html.table([*header, "Reciprocity (%)"], rows)
    return html + _html.folded("The numbers of each contact", table)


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
    by = study.conditions
    participants = pool(study.pairs, [*by, "participant"])
    html += _html.by_condition(
        participants, by, partial(_table, keys={"participant": "Participant"})
    )
    html += _account(study) + _html.paragraph(_POOLING_RULE, "small")
    blocks = [_html.Block("Connections", html), *_template(study.table)]
    if len(located := study.pairs.dropna(subset="distance")):
        html = _html.by_condition(located, by, _by_distance)
        blocks.append(_html.Block("Connections by distance", html))
    if len(regions):
        html = _html.by_condition(regions, by, _by_region)
        blocks.append(_html.Block("Connections by region", html))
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
    figure = plot_electrodes(tables, axes=_html.new_axes((11, 4.3), columns=3))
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
    return _html.image(plot_response_distances(pairs, axes=axes), caption)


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
            plot_region_matrix(pooled, measure=key, axes=_html.new_axes(matrix_size(pooled))),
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
