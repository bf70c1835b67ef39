"""Say on the command line with flags what the library's messages say with Python."""

import re
from contextvars import ContextVar

FROM_COMMAND = ContextVar("from_command", default=False)
FLAGS = {
    "n_jobs must be": "--n-jobs must be",
    "min_rms must be": "--min-rms must be",
    "min_trials must be": "--min-trials must be",
    "min_amplitude (in volts)": "--min-amplitude (in volts)",
    "epochs_rate (in Hz)": "--epochs-rate (in Hz)",
    " in seconds, or cut longer epochs": " in seconds with --param, or widen --tmin and --tmax",
    "needs the parameter channels": "needs the parameter channels (--param channels=A1)",
    "such as read_contacts returns": "which the command takes from electrodes.tsv",
    "highpass must be": "--highpass must be",
    "stim_freq must be": "--stim-freq must be",
    "interpolate must be": "--interpolate must be",
    "(tmin, tmax) must be": "--tmin and --tmax must be",
    "interpolate=(": "--interpolate (",
    "such as (-0.002, 0.008)": "such as -0.002 0.008",
    "End tmax and": "End --tmax and",
    "drop_soz needs": "--drop-soz needs",
    "with site_column": "with --site-column",
    "with find_stim_events or ": "with ",
    "Pass current_unit": "Pass --current-unit",
    "Pass it as password": "Pass it with --password",
    'with units="uV" or --units uV': "with --units uV",
    "pass units to": "pass --units to",
    "the right one as units": "the right one with --units",
    "pass allow_truncated=True to read_clinical_raw, or --allow-truncated to the command": (
        "pass --allow-truncated"
    ),
    "with fetch_dataset or ": "with ",
    "with fetch_dataset.": "from its archive.",
    'trigger must be "auto", "notes", None or': "--trigger must be auto, notes, none or",
    "Pass trigger=": "Pass --trigger ",
    "or trigger=None": "or --trigger none",
    "name it as the trigger": "name it with --trigger",
    'use the trigger "notes"': "pass --trigger notes",
    "with set_channel_types, or with types= in read_clinical_raw": "with --type, as in A=seeg",
    "with set_channel_types, or pass picks": "in channels.tsv",
    "mark them bad, or read the file with read_clinical_raw": "or mark them bad, in channels.tsv",
    "at stim_freq. Correct it, or pass None": "at --stim-freq. Correct it, or leave it out",
    "Split them with by=": "Split them with --param by=",
    "lower n_neighbors": "pass --param n_neighbors=0",
    "Pass picks, or use Grouped to fit it per headbox": "Choose fewer with --param picks=[...]",
    "or name the channels with Monopolar": "or name the channels with --method monopolar",
    "Pass contacts=read_contacts(...) of a dataset": "Use a dataset",
    ", or a dict as by": "",
    'or use method="power"': "or pass --param method=power",
    "Pass contacts with row and column": "Give their dimension in electrodes.tsv",
    ", or pass contacts": "",
    "Lower n_components, or look at icas_": "Lower --param n_components",
    "Look at breadth_": "Look at the breadths in the report",
}


def with_flags(message: object) -> str:
    """Reword a message for the command line."""
    text = str(message)
    for python, flags in FLAGS.items():
        text = text.replace(python, flags)
    text = re.sub(r"say so with set_eeg_reference\(.*?any other", "use Python to say so", text)
    return re.sub(r"types=\{[^}]*\}, or ", "", text)
