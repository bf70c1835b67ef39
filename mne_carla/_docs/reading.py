"""The parameters that the readers, the writers and the simulators share."""

TEXT = """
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
"""
