"""The attributes, fields and columns that several results share."""

TEXT = """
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
"""
