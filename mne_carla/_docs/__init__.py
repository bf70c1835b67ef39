"""Complete the docstrings, so that ``help()`` shows every parameter in full with its default."""

import inspect
import re
import textwrap
from typing import Any, TypeVar

from mne_carla._citations import CITATIONS
from mne_carla._docs import entries

T = TypeVar("T")


def _entries(text: str) -> dict[str, str]:
    """Split a text whose entries each follow a line such as ``[picks]``."""
    _, *parts = re.split(r"(?m)^\[(\w+)\]\n", text)
    return {key: entry.strip() for key, entry in zip(parts[::2], parts[1::2])}


SHARED = _entries(entries.TEXT) | {
    re.sub(r" et al\., ", "", cited).lower(): textwrap.fill(
        f"- {source}", 92, subsequent_indent="  ", break_on_hyphens=False
    )
    for cited, source in CITATIONS.items()
}


def fill_doc(item: T) -> T:
    """Put the shared entry in place of each line ``%(key)s``, and add the signature's defaults.

    A class's public methods are completed with it, and inherit a docstring if they have none.
    """
    subject: Any = item
    if subject.__doc__:  # python -OO drops them
        subject.__doc__ = re.sub(
            r"(?s)(?<=\nParameters\n----------\n).*?(?=\n\n\w[\w ]*\n---|\Z)",
            lambda section: _with_defaults(section[0], subject),
            _filled(inspect.cleandoc(subject.__doc__)),
        )
    if inspect.isclass(subject):
        for base in [kind for kind in subject.__mro__ if kind.__module__.startswith("mne_carla")]:
            for name, member in vars(base).items():
                if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
                    member.__doc__ = _inherited(base, name)
                    fill_doc(member)
    return item


def _filled(text: str) -> str:
    return re.sub(r"(?m)^%\((\w+)\)s$", lambda line: _filled(SHARED[line[1]]), text)


def _inherited(kind: type, name: str) -> str | None:
    texts = (vars(base)[name].__doc__ for base in kind.__mro__ if name in vars(base))
    return next(filter(None, texts), None)


def _with_defaults(section: str, subject: Any) -> str:
    parameters = inspect.signature(subject).parameters

    def complete(line: re.Match[str]) -> str:
        defaults = [parameters[name].default for name in line[1].split(", ")]
        if inspect.Parameter.empty in defaults or ", default " in line[0]:
            return line[0]
        shown = [repr(value).replace("'", '"') for value in defaults]
        return f"{line[0]}, default {' and '.join(shown if len(set(shown)) > 1 else shown[:1])}"

    return re.sub(r"(?m)^(\w[\w, ]*) : .*$", complete, section)
