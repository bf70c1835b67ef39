"""Simulated CCEPs with their ground truth."""

import string
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_carla._checks import check_int, check_number, draw_seed
from mne_carla._docs import fill_doc
from mne_carla._typing import Array
from mne_carla.core.contacts import Layout
from mne_carla.core.names import site_name
from mne_carla.core.sites import pick_names
from mne_carla.simulation import _signals

_LEAD_SIZE = 10


@fill_doc
@dataclass(frozen=True, eq=False)
class SiteTruth:
    """What was put into one simulated site.

    Attributes
    ----------
    responsive : list of str
        The channels with a response of their own.
    quiet : list of str
        The channels that neither respond, cancel the global signal nor were stimulated.
    cancelling : list of str
        The channels that respond as the hardware reference does, and so look silent.
    stimulated : list of str
        The stimulated contacts, if they are recorded.
    responses : array, shape (n_channels, n_times)
        Each channel's true response in volts: what a perfect reference would leave.
    global_signal : array, shape (n_times,)
        The signal that the hardware reference adds to every channel.

    See Also
    --------
    simulate_ccep : Makes it.

    Examples
    --------
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, truth = simulate_ccep(n_channels=30, sfreq=250)
    >>> truth["A1-A2"].stimulated
    ['A1', 'A2']
    """

    responsive: list[str]
    quiet: list[str]
    cancelling: list[str]
    stimulated: list[str]
    responses: Array = field(repr=False)
    global_signal: Array = field(repr=False)


def contact_names(n_channels: int) -> list[str]:
    """Name contacts on leads of ten: A1…A10, B1…, and AA1… after Z."""
    letters = string.ascii_uppercase
    leads = [*letters, *(a + b for a in letters for b in letters)]
    return [f"{leads[i // _LEAD_SIZE]}{i % _LEAD_SIZE + 1}" for i in range(n_channels)]


@fill_doc
def simulate_ccep(
    *,
    n_channels: int = 50,
    n_trials: int = 12,
    n_responsive: int = 10,
    sites: int | Sequence[str] = 1,
    amplitude: float | tuple[float, float] = 100e-6,
    shared_waveform: bool = False,
    global_amplitude: float | Sequence[float] = 0.0,
    n_cancelling: int = 0,
    sfreq: float = 4800.0,
    tmin: float = -0.5,
    tmax: float = 1.0,
    line_freq: float | None = 60.0,
    background: mne.io.BaseRaw | None = None,
    realistic: bool = False,
    artefact_amplitude: float | None = None,
    artefact_decay: float | None = None,
    artefact_delay: float | None = None,
    alternating: bool = False,
    locked_mains: float | None = None,
    trial_variation: float | None = None,
    n_spikes: int | None = None,
    gain_spread: float | None = None,
    random_state: Any = 0,
) -> tuple[mne.EpochsArray, dict[str, SiteTruth]]:
    """Simulate responses to single pulses, after Huang et al. (2024, section 2.4).

    Each signal is the sum of a response (in some channels), brown noise of its own, brown noise
    and mains common to the trial, and a stimulus artefact of 50 µV. That is far cleaner than a real
    recording; ``realistic=True`` adds what is missing.

    Parameters
    ----------
    n_channels : int
        The number of sEEG contacts, on leads of ten.
    n_trials : int
        The pulses at each site.
    n_responsive : int
        How many channels respond at each site, drawn from those not stimulated.
    sites : int | list of str
        How many pairs of adjacent contacts to stimulate, or their names. A name such as
        ``"X1-X2"`` whose contacts are not recorded excludes no channel, as in the paper.
    amplitude : float | tuple of float
        The responses' factor in volts, varied by ±20 %; peaks reach about half of it. Two values
        give a log-uniform range.
    shared_waveform : bool
        Give all responses of a site one shape.
    global_amplitude : float | list of float
        The factor of a response of the hardware reference, for all sites or for each. The paper
        uses 25e-6.
    n_cancelling : int
        How many contacts lie so near the hardware reference that they do not show its response.
    sfreq : float
        The sampling rate in Hz.
    tmin, tmax : float
        The ends of each epoch in seconds.
    line_freq : float | None
        The mains frequency; None adds no mains.
    background : Raw | None
        A real recording to cut the noise from. Its good intracranial channels and its rate then
        replace ``n_channels`` and ``sfreq``, and no other noise is added. Trials of a site do not
        overlap if it is long enough.
    realistic : bool
        Give the parameters below that are None the typical values in brackets, instead of zero.
    artefact_amplitude : float | None
        The median height in volts of a biphasic artefact that replaces the paper's (1e-3). It
        differs in size and sign between channels, and is ten times as high on stimulated ones.
    artefact_decay : float | None
        The time constant in seconds of its tail, which starts at a fifth of its height (0.003).
    artefact_delay : float | None
        The seconds by which it follows the marker (0.002).
    alternating : bool
        Flip the artefact's sign from pulse to pulse.
    locked_mains : float | None
        The median amplitude in volts of mains that has the same phase in every trial (10e-6).
    trial_variation : float | None
        The standard deviation of each response's size between trials, as a share of it (0.25).
    n_spikes : int | None
        How many trials of each site have an interictal spike of 0.25 to 1 mV, on a few adjacent
        channels and within 250 ms of the pulse (2).
    gain_spread : float | None
        The standard deviation of the channels' gains, as a share (0.02). The truth leaves it out.
    %(random_state)s

    Returns
    -------
    epochs : Epochs
        With one event name per site, and the site columns as metadata.
    truth : dict of SiteTruth
        The ground truth of each site.

    See Also
    --------
    SiteTruth : What was put into a site.
    write_bids : Writes the epochs as a dataset.

    References
    ----------
    %(huang2024)s

    Examples
    --------
    >>> from mne_carla.simulation import simulate_ccep
    >>> epochs, truth = simulate_ccep(n_channels=30, sfreq=250, realistic=True)
    >>> len(epochs), len(truth["A1-A2"].responsive)
    (12, 10)
    """
    check_int("n_trials", n_trials, 1)
    check_int("n_responsive", n_responsive, 0)
    check_int("n_cancelling", n_cancelling, 0)
    check_number("tmax", tmax, tmin)
    realism = _signals.choose_realism(
        realistic,
        artefact_amplitude=artefact_amplitude,
        artefact_decay=artefact_decay,
        artefact_delay=artefact_delay,
        alternating=alternating,
        locked_mains=locked_mains,
        trial_variation=trial_variation,
        n_spikes=n_spikes,
        gain_spread=gain_spread,
    )
    # With a stream of its own for the additions, a seed gives the same site with and without them.
    seed = draw_seed(random_state)
    rng, extra = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    names, types, sfreq, recorded = recording_of(n_channels, sfreq, background)
    times = np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1) / sfreq
    if (artefact_decay or artefact_delay) and not realism.artefact_amplitude:
        raise ValueError("artefact_decay and artefact_delay need an artefact_amplitude.")
    if artefact_delay:
        check_number("artefact_delay (in seconds)", artefact_delay, tmin, tmax)
    pairs = choose_sites(sites, Layout(names))
    if np.shape(global_amplitude) not in ((), (len(pairs),)):
        raise ValueError(
            f"global_amplitude must be one number, or one for each of {len(pairs)} sites."
        )

    mains = np.arange(1, 4) * (line_freq or np.inf)
    data = np.empty((len(pairs), n_trials, len(names), len(times)))
    truth = {}
    for trials, pair, level in zip(data, pairs, np.broadcast_to(global_amplitude, len(pairs))):
        free = rng.permutation([i for i, name in enumerate(names) if name not in pair])
        n_near = n_cancelling if level else 0
        if n_responsive + n_near > len(free):
            raise ValueError(
                f"n_responsive + n_cancelling is {n_responsive + n_near}, but only {len(free)} "
                "channels are not stimulated."
            )
        responsive, cancelling, quiet = np.split(free, [n_responsive, n_responsive + n_near])
        responses = np.zeros((len(names), len(times)))
        responses[responsive] = _responses(times, n_responsive, amplitude, shared_waveform, rng)
        global_signal = _signals.evoked_potential(times, level, rng)
        responses[cancelling] = -global_signal
        if recorded is None:
            for trial in trials:
                noise = _signals.brown_noise((len(names) + 1, len(times)), sfreq, rng)
                trial[:] = noise[1:] + noise[0] + _signals.mains(times, line_freq, sfreq, rng)
        else:
            trials[:] = _cut_trials(recorded, n_trials, len(times), rng)
        artefacts = _signals.artefact(times, len(names), rng)
        if realism.artefact_amplitude:
            artefacts = realism.artefacts(times, sfreq, np.isin(names, pair), extra)
        for trial, sign in zip(trials, _signals.polarities(n_trials, realism.alternating)):
            trial += responses + global_signal + sign * artefacts
        realism.disturb(trials, responses, global_signal, times, mains[mains < sfreq / 2], extra)
        truth[site_name(pair)] = SiteTruth(
            responsive=[names[i] for i in sorted(responsive)],
            quiet=[names[i] for i in sorted(quiet)],
            cancelling=[names[i] for i in sorted(cancelling)],
            stimulated=[name for name in pair if name in names],
            responses=responses,
            global_signal=global_signal,
        )
    data *= extra.normal(1, realism.gain_spread, (len(names), 1))

    info = mne.create_info(names, sfreq, types)
    info["line_freq"] = line_freq
    codes = np.repeat(np.arange(len(pairs)), n_trials)
    samples = np.arange(len(codes)) * len(times) + max(0, -round(tmin * sfreq))
    metadata = pd.DataFrame(
        {
            "stim_site": [site_name(pairs[code]) for code in codes],
            "stim_contacts": [",".join(pairs[code]) for code in codes],
            "stim_current": 6e-3,
            "bad_channels": "",
        }
    )
    epochs = mne.EpochsArray(
        data.reshape(-1, len(names), len(times)),
        info,
        np.column_stack([samples, np.zeros_like(codes), codes + 1]),
        times[0],
        {name: code for code, name in enumerate(truth, start=1)},
        metadata=metadata,
        verbose=False,
    )
    return epochs, truth


def recording_of(
    n_channels: int, sfreq: float, background: mne.io.BaseRaw | None
) -> tuple[list[str], list[str], float, Array | None]:
    """Give the channels' names and types, the rate, and the signals of any background."""
    check_int("n_channels", n_channels, 2)
    check_number("sfreq", sfreq, 1)
    if background is None:
        return contact_names(n_channels), ["seeg"] * n_channels, sfreq, None
    names = [ch for ch in pick_names(background.info) if ch not in background.info["bads"]]
    types = background.get_channel_types(names)
    return names, types, background.info["sfreq"], background.get_data(names)


def choose_sites(sites: int | Sequence[str], layout: Layout) -> list[tuple[str, ...]]:
    """Spell out named sites, or spread a number of adjacent pairs over the leads."""
    if isinstance(sites, str):
        sites = [sites]
    if isinstance(sites, Sequence):
        pairs = [layout.spell(name, trusted=True) or (name,) for name in sites]
        if not pairs or len(set(map(site_name, pairs))) < len(pairs):
            raise ValueError(f"sites must name one or more different sites; got {sites!r}.")
        return pairs
    check_int("sites", sites, 1)
    places = {place: name for name in layout.ch_names if (place := layout.place(name))}
    adjacent = [
        (place.column, (name, places[after]))
        for place, name in places.items()
        if (after := place._replace(column=place.column + 1)) in places
    ]
    if sites > len(adjacent):
        raise ValueError(f"sites={sites}, but there are only {len(adjacent)} adjacent pairs.")
    return [pair for _, pair in sorted(adjacent, key=lambda item: item[0])[:sites]]


def _responses(
    times: Array, count: int, amplitude: Any, shared: bool, rng: np.random.Generator
) -> Array:
    if np.ndim(amplitude):
        levels = np.exp(rng.uniform(np.log(amplitude[0]), np.log(amplitude[1]), count))
    else:
        levels = np.full(count, amplitude)
    if shared:
        shape = _signals.evoked_potential(times, 1.0, rng)
        return np.outer(levels * rng.uniform(0.8, 1.2, count), shape)
    return np.reshape([_signals.evoked_potential(times, a, rng) for a in levels], (-1, len(times)))


def _cut_trials(recorded: Array, n_trials: int, n_times: int, rng: np.random.Generator) -> Array:
    """Cut stretches at random, side by side if they fit and evenly overlapping if not."""
    room = recorded.shape[1] - n_times
    if room < n_trials:
        raise ValueError(f"background is too short for epochs of {n_times} samples.")
    stride = min(n_times, room // n_trials)
    starts = np.sort(rng.integers(room - stride * (n_trials - 1) + 1, size=n_trials))
    starts = rng.permutation(starts + stride * np.arange(n_trials))
    return np.array([recorded[:, start : start + n_times] for start in starts])
