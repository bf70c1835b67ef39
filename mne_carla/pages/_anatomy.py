"""Where a run's contacts lie, and what each sends and receives."""

from collections.abc import Sequence
from importlib.util import find_spec

import pandas as pd

from mne_carla import viz
from mne_carla.anatomy._matching import located_names
from mne_carla.anatomy._outline import outline_of
from mne_carla.core.contacts import Layout
from mne_carla.core.names import natural_key
from mne_carla.core.sites import INTRACRANIAL
from mne_carla.pages import _html
from mne_carla.pages._conditions import by_condition, switchable
from mne_carla.responses._network import compute_network
from mne_carla.responses._pairs import tested_pairs

_FRAMES = {
    "surface": "FreeSurfer's surface RAS",
    "scanner": "scanner RAS",
    "mni": "the frame of a template",
}
_DEGREES = (
    "The out-degree is the share of the tested pairs that respond when a contact is stimulated, "
    "and the in-degree the share of the sites to which it responds. Every response counts, local "
    "or not, and as reviewed; a pair that clipped counts only if it was reviewed."
)


def contact_blocks(contacts: pd.DataFrame | None) -> list[_html.Block]:
    """Draw the contacts in their brain and list their labels, if they have positions."""
    if contacts is None or not (located := located_names(contacts)):
        return []
    table = contacts.reset_index()
    if "type" in table:
        table = table[table["type"].isin(INTRACRANIAL)]
    layout = Layout(sorted(table["name"], key=natural_key), contacts)
    labelled = any(layout.value(name, "label") for name in layout.ch_names)
    text = f"{len(located)} of {len(table)} contacts have a position"
    frame = _FRAMES.get(contacts.attrs.get("frame", ""))
    text += f", in {frame}." if frame else "."
    if lacking := [name for name in layout.ch_names if name not in located]:
        text += f" These have none: {', '.join(lacking)}."
    text += f" {_origin(contacts, labelled)}"
    brain = "the patient's" if contacts.attrs.get("outline") else "the MNI152 template"
    caption = f"The contacts, seen through the brain, which is {brain}."
    figure = viz.plot_electrodes(contacts, axes=_html.new_axes((11, 4.3), columns=3))
    html = _html.paragraph(text) + _html.image(
        figure, caption if outline_of(contacts) else "The contacts."
    )
    if labelled:
        html += _html.folded("The label of each contact", _labels(layout))
    return [_html.Block("Contacts", html)]


def _origin(contacts: pd.DataFrame, labelled: bool) -> str:
    """Say where the labels and the outline come from, or what it takes to get them."""
    extra = " That needs the extra anatomy: pip install 'mne-carla[anatomy]'."
    if contacts.attrs.get("outline"):
        return "The labels and the outline are from the patient's segmentation (--atlas)."
    text = "No contact has a label."
    if labelled:
        text = "The labels are those of the table of contacts, and were not checked in an atlas."
    if contacts.attrs.get("frame") != "mni":
        text += " The patient's segmentation (--atlas) would give labels and an outline."
        return text if find_spec("nibabel") else text + extra
    return text if outline_of(contacts) else f"{text} The template's outline is missing.{extra}"


def _labels(layout: Layout) -> str:
    """Tabulate runs of contacts that are alike."""
    rows: list[list[object]] = []
    previous, first = None, ""
    for name in layout.ch_names:
        about = [layout.value(name, key) for key in ("label", "tissue")]
        about.append("yes" if layout.value(name, "seizure_zone") else "")
        if (key := (layout.lead(name), about)) == previous:
            rows[-1][0] = f"{first} to {name}"
        else:
            rows.append([first := name, *about])
        previous = key
    return _html.table(["Contacts", "Label", "Tissue", "Seizure onset zone"], rows)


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
    parts = {
        label: _degrees(rows, contacts if in_space else None, limit)
        for label, rows in by_condition(network, conditions)
    }
    blocks = [_html.Block("Network", _html.paragraph(_DEGREES) + switchable(parts))]
    if "stim_current" in conditions and tested["stim_current"].nunique() > 1:
        figure = viz.plot_response_currents(detections, axes=_html.new_axes((9, 3.4), columns=2))
        caption = "On the left are the pairs that respond to at least one current."
        blocks.append(_html.Block("Responses by current", _html.image(figure, caption)))
    return blocks


def _degrees(network: pd.DataFrame, contacts: pd.DataFrame | None, limit: float | None) -> str:
    if contacts is None:
        axes, caption = _html.new_axes((11, 4.5), rows=3), "The degrees of each contact."
    else:
        axes, caption = _html.new_axes((11, 7), 2, 3), "A larger point has a higher degree."
    html = _html.image(viz.plot_network(network, contacts, limit=limit, axes=axes), caption)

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
