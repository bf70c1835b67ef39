"""Size, duration and significance of each response."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import baseline_slice, time_slice, window_slice
from mne_carla._docs import fill_doc
from mne_carla._logging import listing, warn
from mne_carla._typing import Array, Window
from mne_carla.algorithms._threads import run_threaded
from mne_carla.algorithms.locking import flip_p_values
from mne_carla.algorithms.responses.shapes import FIRST_LENGTH, parameterize
from mne_carla.core.defaults import BASELINE
from mne_carla.core.site_data import SiteData, iter_sites
from mne_carla.core.sites import check_epochs, list_sites, pick_names, warn_if_mixed
from mne_carla.measures._trials import Trials
from mne_carla.measures.crp import CRP_WINDOW
from mne_carla.measures.detection._binning import Binning

_MEASURES = ["t_value", "p_value", "amplitude", "explained_variance", "p_weights"]
_CROWDED = 0.7  # s between pulses, within which an alpha rhythm keeps its phase
_GROUP = 1_500_000  # samples of all trials at a time, to stay in cache and small


@fill_doc
def compute_crp(
    epochs: mne.BaseEpochs,
    *,
    window: Window = CRP_WINDOW,
    baseline: tuple[float | None, float | None] | None = None,
    keep_shapes: bool = False,
    picks: Any = None,
    by: Any = None,
) -> pd.DataFrame:
    """Parameterize each site's response at each channel (Miller et al. 2023).

    The duration is the time up to which the trials resemble each other most. The authors' two
    p-values follow that choice, which was made on the same data, so they are far too small on
    noise. Count responses by ``p_permutation``, or with `detect_responses`.

    Parameters
    ----------
    epochs : Epochs
        Loaded or not.
    window : tuple of float
        The period to search in seconds, both ends included.
    baseline : tuple | None
        A period in seconds, such as ``(None, -0.01)``, whose mean is subtracted from each trial.
        An offset that is left in the data looks like a response, and gives a warning.
    keep_shapes : bool
        Add the columns ``canonical``, the response's shape with unit norm from the start of the
        window, and ``weights``, each trial's projection on it in V (NaN for a bad trial).
    %(picks_measured)s
    %(by)s

    Returns
    -------
    DataFrame
        A row per ``site`` and ``channel``: ``duration`` (s from the pulse), ``t_value`` and
        ``p_value`` (of the projections between trials), ``amplitude`` (V), ``explained_variance``,
        ``p_weights`` (of the weights, as Huang et al. 2025 use), and ``p_permutation``. That one
        flips the signs of whole trials, without their offsets, mains and stimulus artefact, and is
        right on noise. All are NaN for stimulated, bad, flat and non-finite channels, and with
        fewer than two good trials.

    See Also
    --------
    detect_responses : Tells which channels responded.
    mne_carla.viz.plot_crp : Draws one response.

    Notes
    -----
    For trials v cut to k samples, Pᵢⱼ = ⟨vᵢ / ‖vᵢ‖, vⱼ⟩. The duration is at the k with the largest
    mean P over i ≠ j. The canonical shape is the first singular vector of the trials up to there.

    References
    ----------
    %(miller2023)s

    Examples
    --------
    >>> from mne_carla import CARLA, compute_crp
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, amplitude=300e-6)
    >>> table = compute_crp(CARLA(verbose=False).fit_transform(epochs), baseline=(None, -0.01))
    >>> strongest = table.nlargest(3, "amplitude")[["channel", "duration", "p_permutation"]]
    """
    check_epochs(epochs)
    window_slice(epochs.times, window, min_samples=FIRST_LENGTH)
    names = pick_names(epochs.info, picks)
    sites = iter_sites(epochs, picks=names, by=by, n_neighbors=0, window=window, check=True)
    warn_if_mixed(list_sites(epochs, by))
    tables, offset = [], []
    for site in sites:
        tables.append(crp_table(site, names, window, baseline, keep_shapes))
        if baseline is None and _has_offsets(site):
            offset.append(site.name)
    if offset:
        warn(
            f"At {listing(offset)}, channels are far from zero before the pulse. CRP takes such an "
            "offset for a response, so its duration, amplitude and p_value are meaningless. Pass "
            "baseline=(None, -0.01)."
        )
    table = pd.concat(tables, ignore_index=True)
    table.attrs["baseline"] = baseline
    return table


def _has_offsets(site: SiteData) -> bool:
    """Tell whether a tenth of the channels have a mean before the pulse beyond half their noise."""
    before = site.data[..., time_slice(site.times, *BASELINE)]
    if before.shape[2] < 10 or not len(site.rows):
        return False
    with np.errstate(invalid="ignore"):
        levels = np.where(site.good, before.mean(axis=2)[:, site.rows], np.nan)
        noise = np.where(site.good, before.std(axis=2)[:, site.rows], np.nan)
    offsets, scatter = np.abs(np.nanmean(levels, axis=0)), np.nanstd(levels, axis=0)
    limits = np.maximum(0.5 * np.nanmedian(noise, axis=0), 4 * scatter / np.sqrt(len(levels)))
    return bool(np.mean(offsets > limits) >= 0.1)


def crp_table(
    site: SiteData,
    names: Sequence[str],
    window: Window,
    baseline: Any,
    keep_shapes: bool = False,
    reference: Array | None = None,
    permute: bool = True,
) -> pd.DataFrame:
    """Parameterize one site, after subtracting a ``reference`` (n_trials, n_times) if given.

    ``p_permutation`` takes most of the time. It is of the site as given, and needs ``permute``.
    """
    samples = window_slice(site.times, window, min_samples=FIRST_LENGTH)
    before = baseline_slice(site.times, baseline)
    rows: dict[str, dict[str, Any]] = {}
    flipped = np.full(len(site.ch_names), np.nan)
    if permute and site.ch_names:
        cleaned = Trials(site.with_line_freq("auto"), window)
        evidence = Binning(cleaned).evidence().without_remains()
        crowded = cleaned.cleaning.next_pulse < _CROWDED
        flipped = flip_p_values(evidence.plain(), evidence.good, crowded=crowded)
    patterns, pattern_of = np.unique(site.good, axis=1, return_inverse=True)
    groups, count = [], -(-_GROUP // site.data[:, 0].size)
    for index, good in enumerate(patterns.T):
        if good.sum() >= 2:
            alike = np.flatnonzero(pattern_of.ravel() == index)
            groups += [(good, alike[k : k + count]) for k in range(0, len(alike), count)]

    def work(some: Sequence[int]) -> None:
        for good, group in (groups[k] for k in some):
            trials = site.data[np.flatnonzero(good), site.rows[group, None]]
            if reference is not None:
                trials -= reference[good]
            offset = 0.0 if before is None else trials[..., before].mean(axis=-1, keepdims=True)
            found = parameterize(trials[..., samples] - offset)
            for k, column in enumerate(group):
                row = {name: getattr(found, name)[k] for name in _MEASURES}
                row["p_permutation"] = flipped[column]
                row["duration"] = site.times[samples.start + found.lengths[k] - 1]
                if keep_shapes:
                    row["canonical"] = found.shapes[k, : found.lengths[k]].copy()
                    row["weights"] = np.full(len(good), np.nan)
                    row["weights"][good] = found.weights[k]
                rows[site.ch_names[column]] = row

    run_threaded(work, range(len(groups)))
    columns = ["site", "channel", "duration", *_MEASURES, "p_permutation"]
    if keep_shapes:
        columns += ["canonical", "weights"]
    records = [{"site": site.name, "channel": name, **rows.get(name, {})} for name in names]
    return pd.DataFrame(records, columns=columns)
