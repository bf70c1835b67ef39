"""Checks of parameters, with errors that say what is allowed."""

import difflib
import importlib
import inspect
from collections.abc import Callable, Collection, Iterable
from contextvars import ContextVar
from functools import wraps
from numbers import Integral, Real
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from mne_carla._parameters import ParameterError, advice, spelled
from mne_carla._typing import Array, Window

P = ParamSpec("P")
R = TypeVar("R")
_ROUNDING_S = 1e-9
_GIVEN: ContextVar[set[str]] = ContextVar("_GIVEN")


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    """Require one of a few values."""
    if not any(isinstance(value, type(option)) and value == option for option in options):
        allowed = ", ".join(map(repr, options))
        raise ParameterError.of(name, f"must be one of {allowed}; got {value!r}.")


def check_int(name: str, value: Any, minimum: int) -> None:
    """Require a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ParameterError.of(
            name, f"must be a whole number of at least {minimum}; got {value!r}."
        )


def check_jobs(n_jobs: Any) -> None:
    """Require a number of processes as joblib counts them."""
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ParameterError.of("n_jobs", f"must be a non-zero whole number; got {n_jobs!r}.")


def check_number(
    name: str,
    value: Any,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    closed: bool = False,
    unit: str = "",
) -> None:
    """Require a finite number between two bounds, which ``closed`` includes."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if np.isfinite(number) and (low <= number <= high if closed else low < number < high):
            return
    unit = f"(in {unit}) " if unit else ""
    interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    raise ParameterError.of(name, f"{unit}must be a number in {interval}; got {value!r}.")


def check_interval(name: str, value: Any) -> Window:
    """Require two finite numbers in rising order."""
    try:
        start, stop = value
        if np.isfinite(start) and np.isfinite(stop) and start < stop:
            return float(start), float(stop)
    except (TypeError, ValueError):
        pass
    raise ParameterError.of(name, f"must be (start, stop) with start < stop; got {value!r}.")


def time_slice(times: Array, start: float | None, stop: float | None) -> slice:
    """Find the samples from ``start`` to ``stop``, both included, despite rounding."""
    first = 0 if start is None else np.searchsorted(times, start - _ROUNDING_S)
    last = len(times) if stop is None else np.searchsorted(times, stop + _ROUNDING_S)
    return slice(int(first), int(last))


def window_slice(times: Array, window: Any, name: str = "window", min_samples: int = 3) -> slice:
    """Find a window's samples, and require that the epoch holds all of them."""
    start, stop = check_interval(name, window)
    # An epoch cut at a round time may end one sample short of it.
    step = 1.001 * (times[1] - times[0]) if len(times) > 1 else 0.0
    if start < times[0] - step or stop > times[-1] + step:
        raise ValueError(
            f"{name}=({start:g}, {stop:g}) s lies outside the epoch, which runs from "
            f"{times[0]:g} to {times[-1]:g} s. Give {spelled(name)} in seconds, or "
            + advice("cut longer epochs.", "widen --tmin and --tmax.")
        )
    samples = time_slice(times, start, stop)
    if samples.stop - samples.start < min_samples:
        raise ValueError(
            f"{name}=({start:g}, {stop:g}) s holds {samples.stop - samples.start} samples and "
            f"at least {min_samples} are needed. Widen it."
        )
    return samples


def import_optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module!r}. Install mne-carla with its "
            f'"{extra}" extra: pip install ".[{extra}]" in its folder.'
        ) from error


def draw_seed(random_state: Any) -> int:
    """Turn anything that scikit-learn or NumPy takes as a seed into one integer."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31 - 1))
    check_int("random_state", random_state, 0)
    return int(random_state)


def baseline_slice(times: Array, baseline: Any) -> slice | None:
    """Find the samples of a baseline period, whose ends may be None as in MNE."""
    if baseline is None:
        return None
    if not isinstance(baseline, tuple | list) or len(baseline) != 2:
        raise ValueError(f"baseline must be None or (start, stop); got {baseline!r}.")
    ends = [times[k] if end is None else end for k, end in zip((0, -1), baseline)]
    return window_slice(times, ends, "baseline", 1)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Offer the known name that a mistyped one is nearest to, as a sentence after a space."""
    nearest = difflib.get_close_matches(str(name), list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def check_keywords(function: str, given: Iterable[str], known: Collection[str]) -> None:
    """Require that a function has all the given options."""
    if unknown := [name for name in given if name not in known]:
        hint = suggestion(unknown[0], known) or f" It has {', '.join(known)}."
        raise TypeError(f"{function}() has no option {unknown[0]!r}.{hint}")


def suggests_options(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function answer a mistyped option with the one that was meant."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        check_keywords(function.__name__, kwargs, known)
        token = _GIVEN.set({*known[: len(args)], *dict(kwargs)})
        try:
            return function(*args, **kwargs)
        finally:
            _GIVEN.reset(token)

    return checked


def stated(arguments: dict[str, Any]) -> dict[str, Any]:
    """Of the arguments of a function that `suggests_options`, keep those that its caller gave."""
    return {name: value for name, value in arguments.items() if name in _GIVEN.get()}
