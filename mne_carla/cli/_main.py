"""The ``mne-carla`` command. It loads little until its arguments are understood."""

import gc
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

from mne_carla._parameters import using_flags
from mne_carla.cli._arguments import flags, parse_arguments

# The steps of the progress bar, with their usual shares of the time.
_CONVERSION = {"Finding pulses": 10, "Writing": 5, "Drawing the pulses": 8}
_SITES = {"Reading": 2, "Re-referencing": 60, "Gathering": 12}
_TRAINS = {"Measuring": 30}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    settings = {"debug": "--debug" in words}  # until the words are understood
    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
        try:
            return _dispatch(words, settings, own_process=argv is None)
        except (ValueError, TypeError, OSError, ImportError) as error:
            if settings["debug"]:
                traceback.print_exc()
            print(f"mne-carla: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("mne-carla: stopped. The same command goes on from here.", file=sys.stderr)
            return 130


def _dispatch(words: list[str], settings: dict[str, Any], own_process: bool) -> int:
    """Add what the words say to the settings, and carry that out."""
    args = [word for word in words if word != "--debug"]
    demo = args[:1] == ["demo"] and len(args) <= 2 and not args[-1].startswith("-")
    # A dataset's folder may be named "convert" too.
    convert = args[:1] == ["convert"] and not {"participant", "group"} & set(args[2:3])
    if not demo:
        settings |= parse_arguments(args[1:] if convert else args)

    with _frozen() if own_process else nullcontext():
        from mne_carla._progress import one_bar
        from mne_carla.cli import _commands

        if settings.get("report", True) and not settings.get("dry_run"):
            import_module(
                "mne_carla.measures.page._section"
            )  # once, for all workers that are forked

    steps = _CONVERSION | ({} if convert else _TRAINS if settings.get("trains") else _SITES)
    with using_flags(flags()), one_bar({} if settings.get("level") == "group" else steps):
        if demo:
            return _commands.run_demo(Path(*args[1:] or ["mne-carla-demo"]), settings, own_process)
        if convert:
            return _commands.run_conversion(dict(settings))
        return _commands.run_level(dict(settings), own_process)


@contextmanager
def _frozen() -> Iterator[None]:
    """Keep the garbage collector from the libraries, which saves a tenth of a run with a report."""
    gc.disable()
    yield
    gc.freeze()
    gc.enable()
