"""The one way from a result up to its figure, taken only when a user asks for a plot."""

from typing import Any


def plot_with(function: str, result: Any, axes: Any) -> Any:
    """Call a function of `mne_carla.viz`."""
    from mne_carla import viz

    return getattr(viz, function)(result, axes=axes)
