"""Channels with too much mains (Li et al. 2018, section 2.5)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._checks import check_number
from mne_carla._docs import fill_doc
from mne_carla._logging import warn
from mne_carla._typing import Array
from mne_carla.core.site_data import check_line_freq, iter_sites
from mne_carla.core.sites import as_trials

_QUALITY = 35  # of the peak filter
_FLANK = 5.0  # Hz below the mains
_POOL = (500, 5000)  # the samples kept of a channel for the limit, from each trial and in all


@fill_doc
def find_line_noise(
    inst: Any, *, line_freq: float | str = "auto", threshold: float = 10.0, picks: Any = None
) -> list[str]:
    """List the channels whose mains power is far above that of the others.

    The limit is the median plus ``threshold`` mean absolute deviations of the squared,
    peak-filtered samples of the good channels (Li et al. 2018). Here a channel is set against the
    quieter ones only, so that up to half can be found, and its power must be three times that 5 Hz
    lower. The paper takes all channels, among which a few noisy ones hide each other. Nor does it
    square the samples, so its test depends on the unit.

    Parameters
    ----------
    inst : Epochs | Raw
        Loaded or not.
    line_freq : "auto" | float
        The mains frequency in Hz. ``"auto"`` takes ``info["line_freq"]``, or else finds 50 or 60 Hz
        in the spectrum.
    threshold : float
        How far above the median the limit lies, in mean absolute deviations.
    %(picks_measured)s

    Returns
    -------
    list of str
        The channels, to add to ``info["bads"]``.

    See Also
    --------
    find_artefacts : Finds spoiled trials.

    References
    ----------
    %(li2018)s

    Examples
    --------
    >>> import numpy as np
    >>> from mne_carla import find_line_noise
    %(example_epochs)s
    >>> epochs.get_data(copy=False)[:, 10] += 1e-3 * np.sin(2 * np.pi * 60 * epochs.times)
    >>> find_line_noise(epochs)
    ['B1']
    """
    check_line_freq(line_freq)
    check_number("threshold", threshold, 0)
    rng, powers, pooled = np.random.default_rng(0), [], dict[str, list[Array]]()
    for site in iter_sites(as_trials(inst), picks=picks):
        freq = site.with_line_freq(line_freq).line_freq
        if freq is None:
            raise ValueError(
                f"Mains cannot be measured at {site.sfreq:g} Hz with line_freq={line_freq!r}."
            )
        for trial, good in zip(site.data, site.good):
            signals, names = trial[site.rows[good]], np.array(site.ch_names)[good]
            line, flank = (_squared(signals, at, site.sfreq) for at in (freq, freq - _FLANK))
            powers.append(pd.DataFrame({"line": line.mean(1), "flank": flank.mean(1)}, names))
            for name, samples in zip(names, line[:, rng.integers(line.shape[1], size=_POOL[0])]):
                pooled.setdefault(name, []).append(samples)
    power = pd.concat(powers).groupby(level=0).mean().sort_values("line")
    if len(power) < 3:
        warn("With under three usable channels, none can stand out by its mains. Pick more.")
    pools = [rng.permutation(np.concatenate(pooled[name]))[: _POOL[1]] for name in power.index]
    for count in range(len(power) // 2 + 1, len(power)):
        samples = np.concatenate(pools[:count])
        limit = np.median(samples) + threshold * np.abs(samples - samples.mean()).mean()
        if power["line"].iloc[count] > limit:
            noisy = power[count:].query("line > 3 * flank").index
            return [name for name in inst.ch_names if name in noisy]
    return []


def _squared(signals: Array, freq: float, sfreq: float) -> Array:
    return signal.lfilter(*signal.iirpeak(freq, _QUALITY, sfreq), signals - signals[:, :1]) ** 2
