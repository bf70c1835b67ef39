"""Sections for `mne.Report`."""

from mne_carla.report._add import (
    add_carla,
    add_contamination,
    add_reference_comparison,
    make_report,
)
from mne_carla.report._trains import add_trains

__all__ = [
    "add_carla",
    "add_contamination",
    "add_reference_comparison",
    "add_trains",
    "make_report",
]
