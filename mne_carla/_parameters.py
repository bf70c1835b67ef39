"""Name a parameter as its user writes it: in Python, or on the command line."""

import json
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import Decimal
from typing import Any, Self

# The parameters that the running command has a flag for; any other is one of the reference.
FLAGS: ContextVar[frozenset[str] | None] = ContextVar("FLAGS", default=None)


class ParameterError(ValueError):
    """A wrong value of ``parameter``."""

    parameter = ""

    @classmethod
    def of(cls, parameter: str, problem: str) -> Self:
        """Make the error whose message is the parameter, followed by its problem."""
        error = cls(f"{spelled(parameter)} {problem}")
        error.parameter = parameter
        return error


@contextmanager
def using_flags(flags: frozenset[str] | None) -> Iterator[None]:
    """Word the block's messages for a command with these flags, or with None for Python."""
    token = FLAGS.set(flags)
    try:
        yield
    finally:
        FLAGS.reset(token)


def flag(name: str) -> str:
    """Spell a parameter as its flag."""
    return f"--{name.replace('_', '-')}"


def spelled(name: str, *value: Any) -> str:
    """Write a parameter, and its value if one is given."""
    if (flags := FLAGS.get()) is None or not name.isidentifier():
        return "=".join([name, *map(repr, value)])
    if name in flags:
        return " ".join([flag(name), *map(shell_word, value)])
    return f"--param {shell_word('='.join([name, *map(json.dumps, value)]))}"


def shell_word(value: Any) -> str:
    """Quote a value so that it can be pasted into a shell: into Windows's too, if possible."""
    quoted = shlex.quote(text := str(value))
    return quoted if quoted == text or set(text) & set('$`"!\\') else f'"{text}"'


def as_words(settings: Mapping[str, Any]) -> list[str]:
    """Write settings as the words of a command."""
    words = []
    for key, value in settings.items():
        if key == "params":
            pairs = [f"{k}={'none' if v is None else json.dumps(v)}" for k, v in value.items()]
            if pairs:
                words += ["--param", *pairs]
        elif isinstance(value, bool):
            words.append(flag(key if value else f"no_{key}"))
        elif isinstance(value, dict):
            words += [flag(key), *(f"{k}={v}" for k, v in value.items())]
        else:
            values = value if isinstance(value, list | tuple) else [value]
            words += [flag(key), *map(as_word, values)]
    return words


def as_word(value: Any) -> str:
    """Write a value. argparse would take a negative number with an exponent for a flag."""
    if isinstance(value, float):
        return format(Decimal(repr(value)), "f")
    return "none" if value is None else str(value)


def as_options(settings: Mapping[str, Any]) -> str:
    """Write settings as their user would."""
    keywords = ", ".join(f"{key}={value!r}" for key, value in settings.items())
    return advice(keywords, " ".join(map(shell_word, as_words(settings))))


def advice(python: str, command: str) -> str:
    """Choose the remedy that the user can follow."""
    return python if FLAGS.get() is None else command
