"""One response with its canonical shape."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mne_carla._checks import baseline_slice
from mne_carla._docs import fill_doc
from mne_carla.drawing import _style
from mne_carla.drawing._style import figure_of, get_axes, styled
from mne_carla.drawing._traces import (
    draw_trials,
    load_subset,
)


@fill_doc
@styled
def plot_crp(
    table: pd.DataFrame,
    epochs: mne.BaseEpochs,
    *,
    site: str,
    channel: str,
    by: Any = None,
    axes: Any = None,
) -> Figure:
    """Draw one channel's trials with its canonical response.

    Parameters
    ----------
    table : DataFrame
        From `compute_crp` with ``keep_shapes=True``.
    epochs : Epochs
        The data that it was computed on.
    site, channel : str
        Which response to draw.
    %(by)s
    %(axes)s

    Returns
    -------
    Figure
        The dotted line marks the end of the response.

    See Also
    --------
    mne_carla.compute_crp : Makes the table.

    References
    ----------
    %(miller2023)s

    Examples
    --------
    >>> from mne_carla import compute_crp, viz
    %(example_epochs)s
    >>> table = compute_crp(epochs, baseline=(None, -0.01), keep_shapes=True)
    >>> figure = viz.plot_crp(table, epochs, site="A1-A2", channel="B1")
    """
    rows = table[(table["site"] == site) & (table["channel"] == channel)].dropna(subset="duration")
    if "canonical" not in table or rows.empty:
        raise ValueError(
            f"The table has no shape for {channel} at {site}. Compute it with keep_shapes=True."
        )
    row = rows.iloc[0]
    trials = load_subset(epochs, site, by).get_data([channel])[np.isfinite(row["weights"]), 0] * 1e6
    if (before := baseline_slice(epochs.times, table.attrs.get("baseline"))) is not None:
        trials -= trials[:, before].mean(axis=1, keepdims=True)
    (ax,) = get_axes(axes, (6, 3.5))
    draw_trials(ax, epochs.times, trials)
    times = row["duration"] - np.arange(len(row["canonical"]))[::-1] / epochs.info["sfreq"]
    shape = row["canonical"] * np.nanmean(row["weights"]) * 1e6
    ax.plot(times * 1e3, shape, color=_style.RED, linewidth=2, label="canonical response")
    ax.axvline(row["duration"] * 1e3, color=_style.RED, linestyle=":")
    size = f"{row['duration'] * 1e3:.0f} ms, {row['amplitude'] * 1e6:.0f} µV"
    ax.set_title(f"{channel} at {site}: {size}, p = {row['p_value']:.2g}")
    ax.legend(loc="lower right", ncols=3)
    return figure_of(ax)
