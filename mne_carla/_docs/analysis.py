"""The parameters that the references, the measures and the figures share."""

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
"""
