"""The command line's arguments, and the same settings from a TOML file."""

import argparse
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from mne_carla._parameters import as_word, flag
from mne_carla._version import __version__
from mne_carla.measures import MEASURES
from mne_carla.reference._listing import list_references

OF_A_RECORDING = (
    *("subject", "type", "trigger", "allow_truncated", "notes", "encoding", "float32"),
    *("electrodes", "atlas", "columns", "frame", "position_unit"),
)
_LEVELS = ("participant", "group")
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_SWITCH: dict[str, Any] = {"action": "store_true"}
_USAGE = """mne-carla RECORDING [RECORDING ...] OUTPUT_DIR [options]
       mne-carla OUTPUT_DIR group [options]
       mne-carla convert RECORDING [RECORDING ...] BIDS_DIR [options]
       mne-carla BIDS_DIR OUTPUT_DIR {participant,group} [options]
       mne-carla demo [FOLDER]"""
_EXAMPLES = """\
examples:
  mne-carla recording.edf out      from a clinical export to a report
  mne-carla recording.edf out --electrodes contacts.xlsx --atlas aparc+aseg.mgz --by stim_current
  mne-carla recording.edf out --review decisions.tsv
  mne-carla convert recording.edf bids --subject 01
  mne-carla demo [FOLDER]          simulate a small export, and process it
  mne-carla ds004977 out participant --method auto --detect --participant-label 1
  mne-carla ds004977 out participant --method carla --param anchor=median "window=[0.01, 0.5]"
  mne-carla ds004977 out group

exit code: 0 if all went well, 1 if a site or run failed, 2 if nothing could be done,
           130 after Ctrl-C"""


class _Parser(argparse.ArgumentParser):
    """A parser that lists its flags, and whose errors are one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.flags = ["--help"]

    def add(self, group: Any, usage: str, help: str | None = None, **more: Any) -> None:
        """Add an argument as the help shows it: its names, and then its values in capitals."""
        if values := tuple(filter(str.isupper, usage.split())):
            more["metavar"] = values if len(values) > 1 else values[0]
        names = (word for word in usage.split() if word not in values)
        self.flags += group.add_argument(*names, help=help, **more).option_strings

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See mne-carla --help.")


def _make_parser() -> _Parser:
    parser = _Parser(
        prog="mne-carla",
        usage=_USAGE,
        description="Re-reference the responses to intracranial stimulation, in a clinical export "
        "or a BIDS dataset.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,  # the defaults are those of run_batch
        allow_abbrev=False,
    )
    add: Callable[..., None] = partial(parser.add, parser)
    add("bids_dir BIDS_DIR", "the dataset, or a recording's files; never written to", type=Path)
    add("output_dir OUTPUT_DIR", "the folder of the derivatives", type=Path)
    levels = "for a dataset: process the runs, or sum up what was processed"
    parser.add_argument("level", metavar="{participant,group}", help=levels, nargs="*", default=[])
    version = f"mne-carla {__version__}"
    add("--version", "show the version and exit", action="version", version=version)
    add("--debug", "show the traceback of a failure", **_SWITCH)
    add("--config FILE", "a TOML file of these options, with a [params] table", type=Path)

    def group(*title: str) -> Callable[..., None]:
        return partial(parser.add, parser.add_argument_group(*title))

    add = group("what to process (default: every stimulation run)")
    add("--participant-label --participant_label LABEL", "participants", **_SEVERAL)
    add("--session --session-label --session_label LABEL", "sessions", **_SEVERAL)
    for name in ("task", "run"):
        add(f"--{name} LABEL", f"{name}s", **_SEVERAL)
    add("--site LABEL", "stimulation sites, such as A1-A2", **_SEVERAL)

    conditions = "split each site by columns of the events, such as stim_current or polarity"
    add("--by COLUMN", conditions, **_SEVERAL)

    add = group("converting a recording", "--session, --task and --run give its other labels")
    add("--subject LABEL", "the participant's label (default: 01)")
    add("--type NAME=TYPE", "overrule a channel's or lead's type, as in G=ecog X1=ecg", **_SEVERAL)
    add(
        "--trigger CHANNEL",
        "the channel or digital input that marks the pulses; none for the artefacts alone; notes "
        "if each note is one pulse (default: auto)",
    )
    add("--notes FILE", "a table of further notes, with the columns time and note", type=Path)
    add("--encoding PAGE", "the code page of text that is not UTF-8, such as cp1250")
    add("--float32", "has no effect: the signal is always stored as microvolts", **_SWITCH)
    add("--allow-truncated", "read a file whose end is missing", **_SWITCH)

    add = group("placing a recording's contacts in the brain")
    add("--electrodes FILE", "their positions: a table, or from iELVis or 3D Slicer", type=Path)
    add("--atlas FILE", "a FreeSurfer volume for labels, such as aparc+aseg.mgz", type=Path)
    add("--columns KEY=COLUMN", "the table's columns, as in name=Label x=R y=A z=S", **_SEVERAL)
    frames = ["surface", "scanner", "mni"]
    add("--frame", "the positions' frame (default: the one that fits the atlas)", choices=frames)
    add("--position-unit", "their unit (default: the one that fits)", choices=["mm", "cm", "m"])

    add = group("the reference")
    default = "default: carla, or auto for a recording; auto also repairs contaminated sites"
    add("--method NAME", f"one of %(choices)s ({default})", choices=list_references())
    add("--param KEY=VALUE", "its parameters; a value is TOML, none, or text", **_SEVERAL)

    add = group("reading")
    add("--tmin S", "the epoch's start in seconds (default: -0.5)", type=float)
    add("--tmax S", "the epoch's end in seconds (default: 1)", type=float)
    add("--highpass HZ", "a zero-phase high-pass; the CARLA paper uses 0.5", type=float)
    add("--interpolate START STOP", "replace the artefact in between, in s", type=float, nargs=2)
    add("--min-trials N", "leave out sites with fewer good pulses (default: 1)", type=int)
    add("--drop-soz", "leave out sites in the seizure onset zone", **_SWITCH)
    add("--site-column COLUMN", "the events' column of sites, or one per contact", nargs="+")
    add("--current-column COLUMN", "the events' column of currents")
    add("--current-unit", "the unit of bare currents", choices=["A", "mA", "uA"])
    units = ["V", "mV", "uV", "nV"]
    add("--units", "the unit of the contacts for which the files state none", choices=units)
    add("--space LABEL", "the space- label of the electrodes.tsv to use")
    add("--password", "for encrypted MEF3; MNE_CARLA_PASSWORD keeps it out of the process list")

    add = group("measures")
    for kind in [kind for kind in MEASURES if not kind.always]:
        if kind.for_recordings:
            text = f"{kind.help} (default: only for a recording)"
            add(flag(kind.name), text, action=argparse.BooleanOptionalAction)
        elif kind.help:
            add(flag(kind.name), kind.help, **_SWITCH)
        for item in fields(kind):
            add(flag(item.name), **item.metadata)
    floor = "in volts, such as 5e-6; a smaller shared signal is no contamination (default: 0)"
    add("--min-rms V", floor, type=float)

    add = group("reviewing")
    add(
        "--review FILE",
        "decisions saved from the report, or a table of site, channel and decision (accept, "
        "reject, exclude or clear); give it once for each file",
        type=Path,
        action="append",
    )

    add = group("outputs")
    add("--continuous", "also write the whole recording as BIDS iEEG", **_SWITCH)
    add("--epochs-rate HZ", "a rate that is enough for the stored epochs, such as 1000", type=float)
    lean = "store only averages, fits and tables; epochs are rebuilt when they are read"
    add("--no-epochs", lean, dest="epochs", action="store_false")
    add("--no-report", "write no HTML report", dest="report", action="store_false")
    add(
        "--overwrite",
        "replace the results, starting from the defaults; only in convert, the conversion",
        **_SWITCH,
    )
    add("--dry-run", "list the work and its disk space; write nothing", **_SWITCH)

    add = group("computing")
    jobs = "processes; -1 is one for each core (default: as many as the cores and the memory allow)"
    add("--n-jobs --n_jobs --n-cpus --n_cpus N", jobs, type=int)
    add("--scheduler ADDRESS", "run on this Dask scheduler instead")
    unused = "has no effect, since no validator is run; other BIDS Apps take it"
    add("--skip-bids-validator --skip_bids_validator", unused, **_SWITCH)
    return parser


def _value(text: str) -> Any:
    if text.lower() == "none":
        return None
    try:
        value = tomllib.loads(f"v = {text.lower() if text in ('True', 'False') else text}")["v"]
    except tomllib.TOMLDecodeError:
        return text
    return value if isinstance(value, int | float | str | list | dict) else text


def flags() -> frozenset[str]:
    """Name the settings that have a flag."""
    return frozenset(name.lstrip("-").replace("-", "_") for name in _make_parser().flags)


def _read_config(path: Path, parser: argparse.ArgumentParser) -> dict[str, Any]:
    """Turn a file's entries into arguments, so that they are checked alike."""
    from mne_carla.io._text import decode, require_certain  # which loads pandas

    text, legacy = decode(path)
    try:
        entries = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    if legacy:
        for key, value in entries.items():
            require_certain(f"{key} = {value}", str(path))
    params, words = entries.pop("params", {}), []
    if not isinstance(params, dict):
        raise ValueError(f"{path}: params must be a table, under the line [params].")
    for key, value in entries.items():
        option = flag(key)
        if option in ("--report", "--epochs") and isinstance(value, bool):
            option, value = flag(f"no_{key}"), not value
        elif value is False and any(k.name == key and k.for_recordings for k in MEASURES):
            option, value = flag(f"no_{key}"), True
        if isinstance(value, list) and key == "review":
            words += [f"{option}={item}" for item in value]
        elif isinstance(value, list):
            words += [option, *map(as_word, value)]
        elif value is not False:
            words.append(option if value is True else f"{option}={value}")
    try:
        settings = vars(parser.parse_args(["", "", "group", *words]))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return settings | {
        "params": {k: None if str(v).lower() == "none" else v for k, v in params.items()}
    }


def parse_arguments(argv: Sequence[str]) -> dict[str, Any]:
    """Give the settings that were stated; the command line outranks the file."""
    parser = _make_parser()
    settings = vars(parser.parse_intermixed_args(argv))
    settings |= _positionals(settings["bids_dir"], settings["output_dir"], settings["level"])
    if "config" in settings:
        settings = _read_config(settings.pop("config"), parser) | settings
    settings.pop("skip_bids_validator", None)
    params = _pairs("--param", settings.pop("param", []))
    settings.setdefault("params", {}).update({key: _value(text) for key, text in params.items()})
    for key in settings.keys() & {"type", "columns"}:
        settings[key] = _pairs(flag(key), settings[key])
    if settings["level"] and (stray := [flag(key) for key in OF_A_RECORDING if key in settings]):
        raise ValueError(f"{', '.join(stray)} is for converting a recording, not for a dataset.")
    return settings


def _positionals(first: Path, second: Path, more: list[str]) -> dict[str, Any]:
    """Tell a dataset's level from the further files of a recording, which the output follows."""
    if not more and str(second) == "group" and (first / "derivatives").is_dir():  # of exports
        return {"level": "group", "bids_dir": first / "bids", "output_dir": first / "derivatives"}
    if not more or (len(more) == 1 and more[0] in _LEVELS):
        return {"level": more[0] if more else None}
    *files, output = first, second, *map(Path, more)
    if any(first.glob("sub-*")) or not (first.exists() or second.exists()):
        raise ValueError(
            f"The level of a dataset must be participant or group; got {' '.join(more)!r}. See "
            "mne-carla --help."
        )
    return {"level": None, "output_dir": output, "more_files": files[1:]}


def _pairs(option: str, items: list[str]) -> dict[str, str]:
    if odd := [item for item in items if "=" not in item]:
        raise ValueError(f"{option} takes KEY=VALUE; got {odd[0]!r}.")
    return {key.strip(): text.strip() for key, _, text in (item.partition("=") for item in items)}
