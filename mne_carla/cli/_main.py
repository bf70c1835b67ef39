"""The ``mne-carla`` command. It loads no scientific library until its arguments are understood."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from mne_carla.batch._process import OWN_PROCESS, lasting
from mne_carla.cli._arguments import parse_arguments
from mne_carla.cli._wording import FROM_COMMAND, with_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {with_flags(message)}", file=sys.stderr
        )
        tokens = FROM_COMMAND.set(True), OWN_PROCESS.set(argv is None)
        try:
            return _dispatch(list(sys.argv[1:] if argv is None else argv))
        except (ValueError, TypeError, OSError, ImportError) as error:
            print(f"mne-carla: error: {with_flags(error)}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("mne-carla: stopped. The same command goes on from here.", file=sys.stderr)
            return 130
        finally:
            for token in tokens:
                token.var.reset(token)


def _dispatch(words: list[str]) -> int:
    demo = words[:1] == ["demo"] and len(words) <= 2 and not words[-1].startswith("-")
    # A dataset's folder may be named "convert" too.
    convert = words[:1] == ["convert"] and not {"participant", "group"} & set(words[2:3])
    settings = {} if demo else parse_arguments(words[1:] if convert else words)

    with lasting():
        from mne_carla.cli import _commands

    if demo:
        return _commands.run_demo(Path(*words[1:] or ["mne-carla-demo"]))
    return _commands.run_conversion(settings) if convert else _commands.run_level(settings)
