"""Sections for `mne.Report`."""

from mne_carla.report._add import (
    add_carla,
    add_contamination,
    add_reference_comparison,
    add_trains,
    make_report,
)

__all__ = [
    "add_carla",
    "add_contamination",
    "add_reference_comparison",
    "add_trains",
    "make_report",
]
