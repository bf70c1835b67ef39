"""Simulated trains of high-frequency stimulation (Barborica et al. 2022, section 2.6)."""

from pathlib import Path
from typing import Any

import mne
import mne_bids
import numpy as np
import pandas as pd
from scipy import signal

from mne_carla._checks import check_int, check_number, draw_seed
from mne_carla._docs import fill_doc
from mne_carla._typing import Array, FilePath
from mne_carla.core.contacts import Layout
from mne_carla.core.names import site_name
from mne_carla.simulation import _signals
from mne_carla.simulation._ccep import choose_sites, recording_of
from mne_carla.simulation._files import write_run

_PAUSE = 4.0  # s before each train
_OVERSAMPLING = 16


@fill_doc
def simulate_trains(
    *,
    n_channels: int = 20,
    n_trains: int = 1,
    n_responsive: int = 4,
    stim_freq: float = 43.2,
    duration: float = 5.0,
    alternating: bool = True,
    artefact: float = 500e-6,
    amplitude: float = 50e-6,
    width: float = 0.0046,
    latency: float = 0.0127,
    drift: float = 0.0,
    clip: tuple[float, float] | None = None,
    noise: bool = True,
    sfreq: float = 4096.0,
    line_freq: float | None = 50.0,
    background: mne.io.BaseRaw | None = None,
    random_state: Any = 0,
) -> tuple[mne.io.RawArray, pd.DataFrame]:
    """Simulate trains of biphasic pulses, 1 ms a phase, that do not fall on the samples.

    The response to each pulse is the derivative of a Gaussian, whatever the pulse's polarity.

    Parameters
    ----------
    n_channels : int
        The number of sEEG contacts, on leads of ten.
    n_trains : int
        The number of trains, each at another pair of contacts, 4 s apart.
    n_responsive : int
        How many channels respond to each.
    stim_freq, duration : float
        The pulses' rate in Hz, and each train's length in seconds.
    alternating : bool
        Flip every second pulse.
    artefact, amplitude : float
        The peak in volts of the pulses and of the response. The artefact is at full size in the
        stimulated contacts, and at 20–100 % of it elsewhere.
    width, latency : float
        The Gaussian's σ, and its time after the pulse's middle, in seconds.
    drift : float
        By what share the stimulator's clock runs fast at the start of a train. By its end, it runs
        as much slow.
    clip : tuple of float | None
        The amplifier's range in volts.
    noise : bool
        Add brown and white noise.
    %(sfreq)s
    %(simulated_mains)s
    %(train_background)s
    %(random_state)s

    Returns
    -------
    raw : Raw
        The recording.
    trains : DataFrame
        A row for each train, with ``onset`` and ``duration`` in seconds, ``stim_site``,
        ``stim_contacts``, and the ``responsive`` channels.

    See Also
    --------
    mne_carla.hfs.compute_responses : Measures the responses.
    write_trains_bids : Writes the trains as a dataset.

    References
    ----------
    %(barborica2022)s

    Examples
    --------
    >>> from mne_carla.simulation import simulate_trains
    >>> raw, trains = simulate_trains(n_trains=2, sfreq=1024)
    >>> len(trains)
    2
    """
    check_int("n_responsive", n_responsive, 0)
    check_number("duration", duration, 0)
    check_number("width", width, 0)
    rng = np.random.default_rng(draw_seed(random_state))
    names, types, sfreq, recorded = recording_of(n_channels, sfreq, background)
    check_number("stim_freq", stim_freq, 0, min(sfreq / 2, 500))
    pairs = choose_sites(n_trains, Layout(names))
    if n_responsive > len(names) - 2:
        raise ValueError(
            f"n_responsive is {n_responsive}, but only {len(names) - 2} channels are not "
            "stimulated."
        )
    times = np.arange(round((n_trains * (duration + _PAUSE) + 2) * sfreq)) / sfreq
    data = np.zeros((len(names), len(times))) + _signals.mains(times, line_freq, sfreq, rng)
    if recorded is not None:
        if recorded.shape[1] < len(times):
            raise ValueError(f"background is too short: these trains take {times[-1]:.1f} s.")
        data += recorded[:, rng.integers(recorded.shape[1] - len(times) + 1) :][:, : len(times)]
    elif noise:
        data += _signals.brown_noise(data.shape, sfreq, rng) + rng.normal(0, 1e-6, data.shape)

    rows = []
    for index, pair in enumerate(pairs):
        onset = _PAUSE + index * (duration + _PAUSE) + rng.uniform(0, 1 / sfreq)
        nominal = np.arange(int(duration * stim_freq)) / stim_freq
        pulses = onset + nominal * (1 - drift * (1 - nominal / duration))
        stimulated = np.isin(names, pair)
        responsive = np.sort(rng.permutation(np.flatnonzero(~stimulated))[:n_responsive])
        gains = np.where(stimulated, 1.0, rng.uniform(0.2, 1.0, len(names)))
        data += np.outer(artefact * gains, _pulses(pulses, alternating, len(times), sfreq))
        data[responsive] += amplitude * _response(pulses + latency, width, times)
        row = {
            "onset": onset,
            "stim_site": site_name(pair),
            "stim_contacts": ",".join(pair),
            "stim_current": 1e-3,
            "duration": duration,
            "responsive": ",".join(names[k] for k in responsive),
        }
        rows.append(row)
    info = mne.create_info(names, sfreq, types)
    info["line_freq"] = line_freq
    raw = mne.io.RawArray(data if clip is None else data.clip(*clip), info, verbose=False)
    return raw, pd.DataFrame(rows)


def _pulses(pulses: Array, alternating: bool, n_times: int, sfreq: float) -> Array:
    """Sample square pulses at their exact times through an anti-alias filter."""
    signs = _signals.polarities(len(pulses), alternating)
    corners = (pulses[:, None] + [-1e-3, 0, 1e-3]).ravel()
    charge = (signs[:, None] * [0, -1e-3, 0]).ravel()
    rate = sfreq * _OVERSAMPLING
    edges = (np.arange(n_times * _OVERSAMPLING + 1) - 0.5) / rate
    fine = np.diff(np.interp(edges, corners, charge)) * rate
    taps = signal.firwin(40 * _OVERSAMPLING + 1, 0.42 * sfreq, window=("kaiser", 8), fs=rate)
    return signal.resample_poly(fine, 1, _OVERSAMPLING, window=taps)


def _response(centres: Array, width: float, times: Array) -> Array:
    """Add up a Gaussian's derivative at each time, and scale the steady state to a peak of 1."""
    out = np.zeros_like(times)
    for centre in centres:
        near = slice(*np.searchsorted(times, [centre - 7 * width, centre + 7 * width]))
        lag = (times[near] - centre) / width
        out[near] -= lag * np.exp(-(lag**2) / 2)
    first, last = np.quantile(centres, [0.25, 0.75])
    return out / (np.abs(out[(times >= first) & (times <= last)]).max(initial=0) or 1.0)


@fill_doc
def write_trains_bids(
    raw: mne.io.BaseRaw,
    trains: pd.DataFrame,
    root: FilePath,
    *,
    subject: str = "01",
    session: str | None = None,
    task: str = "dcs",
    run: str | None = None,
    overwrite: bool = False,
) -> mne_bids.BIDSPath:
    """Write simulated trains as one run of a BIDS dataset.

    Parameters
    ----------
    raw : Raw
        The recording of `simulate_trains`.
    trains : DataFrame
        Its table of trains. Further columns, such as effects, go into the events.
    %(root)s
    %(subject)s
    %(session)s
    %(task)s
    %(run)s
    %(overwrite)s

    Returns
    -------
    BIDSPath
        The recording.

    See Also
    --------
    mne_carla.hfs.read_trains : Reads the trains back.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> from mne_carla.simulation import simulate_trains, write_trains_bids
    >>> raw, trains = simulate_trains(sfreq=1024)
    >>> path = write_trains_bids(raw, trains, mkdtemp())
    """
    events = trains[["onset", "duration"]].assign(
        stim_contacts=trains["stim_contacts"].str.replace(",", "-"),
        electrical_stimulation_current=trains["stim_current"],
    )
    standard = ["onset", "duration", "stim_site", "stim_contacts", "stim_current"]
    events = events.join(trains.drop(columns=standard))
    path = mne_bids.BIDSPath(subject, session, task, run=run, root=Path(root), datatype="ieeg")
    return write_run(raw.copy(), events.replace("", np.nan), path, overwrite)
