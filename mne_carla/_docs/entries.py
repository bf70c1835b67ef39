"""What several docstrings share: parameters, parts of results, and the data of the examples."""

TEXT = """
[window]
window : tuple of float
    The response period, in seconds from the pulse. Both ends are included.
[rank_by]
rank_by : "covariance" | "variance" | "abs_covariance"
    How a channel's response is scored: by its mean covariance between trials, the geometric mean
    of its trials' variances, or its mean absolute covariance. Use the last when the polarity of
    the pulses alternates.
[line_freq]
line_freq : "auto" | float | None
    The mains frequency in Hz, which is taken out for measuring only. ``"auto"`` takes
    ``info["line_freq"]``, or else finds 50 or 60 Hz in the spectrum. None leaves the mains in.
[n_boot]
n_boot : int
    How many times CARLA resamples the trials for its bootstrap.
[n_neighbors]
n_neighbors : int
    How many contacts on either side of a stimulated one are kept out of the reference. The
    stimulated contacts always are.
[n_neighbors_measured]
n_neighbors : int
    How many contacts on either side of a stimulated one are left out. The stimulated contacts and
    the bad channels always are.
[fit_gain]
fit_gain : bool
    Scale the reference for each channel, for contacts of unequal impedance. The factor is found
    by regression on the time before the pulses, or on all of a Raw that has no pulses.
[picks]
picks : str | list | slice | None
    The channels to re-reference, by name, type or index. None takes the sEEG, ECoG and DBS
    channels together. Other channels pass through unchanged.
[picks_measured]
picks : str | list | slice | None
    The channels to measure, by name, type or index. None takes the sEEG, ECoG and DBS channels.
[by]
by : str | tuple of str | None
    The metadata columns whose values define a site, such as ``("stim_site", "stim_current")``.
    The values, joined by ``/``, are its name. None uses ``stim_site``, or else the event names.
[only_local]
local : bool
    Count only the responses that are ``local``. Channels without a neighbour are then left out.
[peak_windows]
n1_window, n2_window : tuple of float
    The periods of N1 and N2 in seconds. They may end after the period that is tested.
area_window : tuple of float | None
    The period of ``rms`` and ``area`` in seconds. None is the one that is tested.
[coloured_measure]
measure : str
    The column to colour by: any amplitude or latency, such as ``"n1_amplitude"``; ``"onset"``,
    ``"rms"`` or ``"area"``; or one in baseline deviations, such as ``"n2_z"``.
[contacts]
contacts : DataFrame | None
    The table of `mne_carla.read_contacts`, which says what lies next to what on a grid. None takes
    the leads from the channels' names, and the grids from their positions.
[random_state]
random_state : int | Generator | RandomState | None
    The seed of the random draws. The same number gives the same result; None gives another on
    every call.
[n_jobs]
n_jobs : int | None
    How many sites are fitted at once. None is one, and -1 is one for each core.
[return_reference]
return_reference : bool
    Give the fitted reference too, for its figures and its chosen channels.
[site_result]
result : SiteResult | reference
    One site's result, or a reference that was fitted per site.
[result_site]
site : str | None
    Which site of a fitted reference, or of several results. None takes the only one.
[verbose]
verbose : bool | str | int | None
    How much to log, as for `mne.set_log_level`. None keeps the present level.
[min_rms]
min_rms : float
    A signal that the quiet channels share counts as a response of the hardware reference only if
    its RMS is at least this, in volts. Real recordings usually share a small one.
[min_amplitude]
min_amplitude : float
    A detected response counts only if its largest peak is at least this, in volts.
[white_matter]
method : "labels" | "density" | "power"
    How white matter is found. ``"labels"`` reads the column ``tissue`` of ``contacts``.
    ``"density"`` takes the contacts whose `compute_tissue_density` is at most the threshold.
    ``"power"`` takes the depth contacts whose 2–12 Hz power is at most the threshold times that of
    gray matter, and whose 60–90 Hz power is lower too. Power is measured without the signal that
    all channels share.
[segmentation]
segmentation : path-like | None
    A FreeSurfer volume such as ``aparc+aseg.mgz``, which ``method="density"`` needs.
[white_threshold]
threshold : float | None
    None takes a density of −0.9, or a ratio of powers of 0.2.
[band]
band : str | tuple of float
    Two frequencies in Hz, or one of ``"delta"``, ``"theta"``, ``"alpha"``, ``"beta"``, ``"gamma"``
    and ``"broadband"`` (60–140 Hz). Li et al. use ``"alpha"`` and ``"broadband"``.
[cohort]
epochs : Epochs | dict of Epochs
    The data as recorded, loaded or not. A dict has that of several participants, by label.
[references]
references : list | dict | None
    The references to compare, as objects or by name. None among them is the data as recorded, and
    a dict gives them labels. An unfitted one is fitted on each site. The default compares the five
    conditions of Huang et al. (2024): as recorded, the average, the quietest 25 % and 50 %, and
    CARLA.
[measures]
measures : str | list of str
    Any of the following. BAND is ``delta``, ``theta``, ``alpha``, ``beta``, ``gamma`` or
    ``broadband``.

    ``r2``
        The mean R² between the channels' mean responses (`mne_carla.compute_r2`).
    ``correlation``, ``correlation_BAND``, ``correlation_BAND_power``
        The mean absolute correlation in single trials (`mne_carla.compute_correlation`).
    ``task_share_BAND``, ``task_r2_BAND``
        For ``alpha`` and ``broadband``: the share of the channels that change with the task, and
        their R² (`mne_carla.compute_task_response`). Following Li et al. (2018), R² is averaged
        over the task-related channels of the reference that has fewest.
    ``retention``, ``artefacts_removed``, ``artefacts_introduced``
        The share of the trials without an artefact (`mne_carla.find_artefacts`), of the recorded
        artefacts that are gone, and of the remaining ones that are new.
    ``contrast_BAND``
        The mean t between the two conditions of ``contrast`` (Parish et al. 2023).
    ``retained_channels``
        The share of the channels that keep at least 40 % of their trials.
    ``phase_locked``
        The share of the channels whose phase is consistent between trials
        (`mne_carla.compute_phase_consistency`).
    ``power_BAND``
        The mean power in the band, in V²/Hz (`mne_carla.compute_spectra`).
[against]
against : str | None
    The label of the reference that the others are tested against. None takes ``"carla"`` if it is
    there, and else the last.
[r2_window]
window : tuple of float
    The period of the measure ``r2``, in seconds.
[task_periods]
baseline, task : tuple of float
    The two periods of the task measures, in seconds.
[reported_reference]
reference : reference | str
    CARLA or any other reference, or its name. If it is not fitted, a copy is fitted on ``epochs``.
[reported_epochs]
epochs : Epochs
    The data as recorded. If it is not loaded, it is read one site at a time.
[reported_contacts]
contacts : DataFrame | None
    The table of `mne_carla.read_contacts`, for tissue and positions. None takes the reference's.
[detect]
detect : bool
    Show which channels respond, if the epochs are long enough for `mne_carla.detect_responses`.
[span]
span : tuple of float
    The times to show, in seconds.
[axes]
axes : Axes | None
    Where to draw. None makes a new figure.
[train_raw]
raw : Raw
    The recording, loaded or not. Only the stretch around each train is read.
[onsets]
onsets : array of float | DataFrame
    The trains' starts in seconds from the first sample, or the table of `read_trains`. If that has
    ``stim_contacts``, the stimulated channels are not scored.
[stim_freq]
stim_freq : float | None
    The pulse rate in Hz. None estimates it from each train's artefact.
[train_window]
window : tuple of float
    The interval that is measured, in seconds from the train's start.
[train_baseline]
baseline : tuple of float
    The interval that it is compared with, in seconds from the train's start.
[duration]
duration : float
    A train's length in seconds, where ``onsets`` does not give it.
[bandwidth]
bandwidth : float
    The width of each pass band, in Hz.
[train_reference]
reference : reference | str | None
    A reference to apply first; Barborica et al. use ``"bipolar"``. None measures the signals as
    recorded. ``picks`` then chooses among the re-referenced channels.
[train_onset]
onset : float
    The train's start, in seconds from the first sample.
[train_channel]
channel : str
    A channel, or two as in ``"A1-A2"`` for their difference.
[quantile]
quantile : float
    Only the significant responses whose amplitude reaches this quantile of theirs are drawn.
[effect]
effect : str | list of str
    The columns that hold the clinical effects. A column of labels gives one effect for each label.
    A column of 0 and 1 is one effect.
[common_parameters]
%(picks)s
%(contacts)s
%(verbose)s
[tmin]
tmin : float
    The start of each epoch, in seconds from its pulse.
[tmax]
tmax : float
    Its end. A pulse is left out if its epoch touches a gap, an artefact or a seizure.
[highpass]
highpass : float | None
    The cut-off in Hz of a second-order Butterworth high-pass, run forward and back. The result
    equals that of filtering the whole recording. Huang et al. (2024) use 0.5. None does not filter.
[interpolate]
interpolate : tuple of float | None
    Two times in seconds around each pulse, such as ``(-0.002, 0.008)``. Between them, a straight
    line replaces the stimulus artefact, before any high-pass. None leaves the artefact.
[min_trials]
min_trials : int
    Leave out the sites that have fewer good pulses than this.
[drop_soz]
drop_soz : bool
    Leave out the sites that have a contact in the seizure onset zone.
[site_column]
site_column : str | list of str | None
    The column of the events that names the stimulated contacts, or one column for each contact.
    None looks for the usual ones, such as ``electrical_stimulation_site``.
[current_column]
current_column : str | None
    The column of the events that has the current. None looks for the usual ones.
[current_unit]
current_unit : "A" | "mA" | "uA" | None
    The unit of currents that are bare numbers, if ``events.json`` does not state it.
[units]
units : "V" | "mV" | "uV" | "nV" | None
    The unit of the intracranial channels, if the files lack it or are wrong. None trusts the files.
[space]
space : str | None
    The ``space-`` label of the ``electrodes.tsv`` that gives the positions. None takes that of a
    BIDSPath, and else prefers the file without a label.
[root]
root : path-like
    The dataset's folder, which is made if needed.
[subject]
subject : str
    The participant's label, without ``sub-``.
[session]
session : str | None
    The session's label. None writes no session.
[task]
task : str
    The task's label.
[run]
run : str | None
    The run's number. None writes none.
[overwrite]
overwrite : bool
    Replace the run if it exists. Otherwise that is an error.
[sfreq]
sfreq : float
    The sampling rate in Hz.
[simulated_mains]
line_freq : float | None
    The frequency in Hz of the mains that is added. None adds none.
[train_background]
background : Raw | None
    A real recording, of which a random stretch replaces the simulated noise. Its good intracranial
    channels and its rate then replace ``n_channels`` and ``sfreq``. Mains is added to it too.
[epoch_options]
%(tmin)s
%(tmax)s
%(highpass)s
%(interpolate)s
%(min_trials)s
%(drop_soz)s
[event_columns]
%(site_column)s
%(current_column)s
%(current_unit)s
[ch_names_]
ch_names_ : list of str
    The picked channels.
[gains_]
gains_ : Series
    The factor of the reference in each channel; 1 without ``fit_gain``.
[site_fields]
site : str
    The site's name.
channels : list of str
    The channels whose mean is the reference.
order : list of str
    The candidates, which are the usable channels, from the lowest score to the highest.
scores : array, shape (n_candidates,)
    Their scores in V², in that order.
excluded : dict
    The picked channels that were not candidates, each with the reason.
n_trials : int
    The number of trials that were used.
line_freq : float | None
    The mains frequency in Hz that was taken out before scoring.
gains : dict | None
    Each candidate's gain, with ``fit_gain=True``.
warnings : tuple of str
    Why the result may not be reliable.
artefact : tuple of float | None
    The period in seconds that was bridged as stimulus artefact before scoring, if any.
method : str | None
    With the reference ``"auto"``: whether ``"carla"`` or ``"consensus"`` chose the channels, or
    ``"none"`` if they are bipolar and were left as they are.
reason : str | None
    With the reference ``"auto"``: why that method was used.
[pulse_epochs]
Epochs
    Not loaded and not baseline-corrected, in volts, with one event name for each site.
    ``drop_log`` has an entry for every pulse, with the reason for each one that was left out. The
    metadata has ``onset`` (s), ``stim_site``, ``stim_contacts``, ``stim_current`` (A),
    ``bad_channels``, ``periods``, and the other columns of the events.
[contamination_table]
DataFrame
    A row for each ``site``, with ``contaminated``, ``p_value``, ``rms`` (V), ``n_trials``, the
    ``cancelling`` contacts, the ``reason`` and ``rms_limit`` (V). If the metrics were computed,
    ``mean_rho``, ``significant_share``, and the mode sizes and entropies of the peaks and durations
    follow. Their names end in ``_before`` or ``_after``.
[example_epochs]
>>> from mne_carla.simulation import simulate_ccep
>>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250)
[example_result]
>>> from mne_carla import CARLA
%(example_epochs)s
>>> result = CARLA(verbose=False).fit(epochs).results_["A1-A2"]
[example_detections]
>>> from mne_carla import CARLA, detect_responses
>>> from mne_carla.simulation import simulate_ccep
>>> epochs, _ = simulate_ccep(n_channels=30, sfreq=250, amplitude=300e-6)
>>> clean = CARLA(verbose=False).fit_transform(epochs)
>>> table = detect_responses(clean)
[example_induced]
>>> import numpy as np
>>> from mne_carla.simulation import simulate_ccep
>>> clean = simulate_ccep(n_channels=30, sfreq=500)[0].apply_reference("average")
>>> burst = np.random.default_rng(0).normal(0, 5e-5, (12, 50))
>>> clean.get_data(copy=False)[:, 20, 260:310] += burst  # on C1, from 20 to 120 ms
[example_bpc]
>>> import numpy as np
>>> from mne_carla import compute_bpc
>>> from mne_carla.simulation import simulate_ccep
>>> sites = ["A1-A2", "A5-A6", "B1-B2", "B5-B6"]
>>> epochs, _ = simulate_ccep(n_channels=30, n_responsive=0, sites=sites, sfreq=250)
>>> t = epochs.times
>>> waves = [np.sin(20 * k * t) * np.exp(-4 * abs(t)) for k in (1, 1, 3, 3)]
>>> epochs.get_data(copy=False)[:, 20] += 1e-3 * np.repeat(waves, 12, axis=0)  # on C1
>>> result = compute_bpc(epochs, "C1")
[example_pairs]
>>> import pandas as pd
>>> detections = pd.DataFrame(
...     [
...         ("A1-A2", "B1", True, 90e-6),
...         ("A1-A2", "B2", False, 5e-6),
...         ("B1-B2", "A1", True, 40e-6),
...         ("B1-B2", "A2", False, 3e-6),
...     ],
...     columns=["site", "channel", "significant", "n1_amplitude"],
... )
[example_bids]
>>> from tempfile import mkdtemp
>>> from mne_carla.simulation import simulate_ccep, write_bids
>>> path = write_bids(simulate_ccep(n_channels=30, sfreq=250)[0], mkdtemp())
[example_batch]
>>> from mne_carla import run_batch
%(example_bids)s
>>> out = mkdtemp()
>>> done = run_batch(path.root, out, report=False, verbose=False)
[example_trains]
>>> from mne_carla import hfs
>>> from mne_carla.simulation import simulate_trains
>>> raw, trains = simulate_trains(sfreq=1024)
[example_train_responses]
%(example_trains)s
>>> responses = hfs.compute_responses(raw, trains, stim_freq=43.2)
[example_train_contacts]
>>> import pandas as pd
>>> contacts = pd.DataFrame({"name": raw.ch_names, "y": 0.0, "z": 0.0})
>>> contacts["x"] = 0.005 * contacts.index
[two_axes]
axes : list of Axes | None
    The panels to draw in: two. None makes a new figure.
[three_axes]
axes : list of Axes | None
    The panels to draw in: three. None makes a new figure.
[only_site]
site : str | None
    The site. None takes the only one.
[report]
report : Report
    The report to add to.
[section]
section : str
    The section's title.
"""
