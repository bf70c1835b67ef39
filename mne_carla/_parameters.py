"""Name a parameter as its user writes it: in Python, or on the command line."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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
        return " ".join([flag(name), *map(str, value)])
    return "=".join([f"--param {name}", *map(json.dumps, value)])


def advice(python: str, command: str) -> str:
    """Choose the remedy that the user can follow."""
    return python if FLAGS.get() is None else command
