"""Keys that change whenever a result could: with the content of its inputs, and with the code."""

import hashlib
import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import CodeType
from typing import Any

from mne_carla._files import digest, write_json

_LARGE_BYTES = 20_000_000  # from which a hash takes long enough to be remembered
_HASHED: dict[str, str] = {}  # the keys of large files in this process, by their state


def file_hash(path: Path) -> str:
    """Hash a file's content."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def content_key(
    paths: Iterable[Path], memo: Path | None = None, *, write: bool = True, named: bool = True
) -> str:
    """Hash the contents of those of some files that exist, and their names if ``named``.

    Large ones are read only if ``memo`` does not know them in their present state. That includes
    the time of the last change of any kind, which a copy that keeps the dates does not hide.
    """
    stats = {path: path.stat() for path in sorted(set(paths)) if path.is_file()}

    def hashed() -> str:
        return digest(sorted([p.name if named else "", file_hash(p)] for p in stats))[:32]

    if sum(stat.st_size for stat in stats.values()) < _LARGE_BYTES:
        return hashed()
    states = [[p.name, s.st_size, s.st_mtime_ns, s.st_ctime_ns] for p, s in stats.items()]
    state = digest([states, named])
    known = {}
    if memo is not None:
        with suppress(OSError, ValueError, TypeError):
            known = dict(json.loads(memo.read_bytes()))
    _HASHED[state] = key = known.get(state) or _HASHED.get(state) or hashed()
    if memo is not None and write and state not in known:
        with suppress(OSError):
            write_json(memo, known | {state: key})
    return key


@cache
def package_key() -> str:
    """Hash this package's files. Line endings do not count, since git changes them on Windows."""
    root = Path(__file__).parent
    paths = (p for p in root.rglob("[!.]*") if p.suffix in (".py", ".js", ".html", ".toml"))
    hashes = {
        path.relative_to(root).as_posix(): hashlib.sha256(path.read_bytes().replace(b"\r", b""))
        for path in paths
    }
    return digest({name: own.hexdigest() for name, own in hashes.items()})[:32]


@cache
def library_versions() -> dict[str, str]:
    """Give the versions of the libraries that read and compute."""
    return {name: version(name) for name in ("mne", "mne-bids", "numpy", "scipy", "scikit-learn")}


def code_key(objects: Iterable[Any] = ()) -> str:
    """Hash the package, its libraries' versions, and the code of some objects from elsewhere."""
    kinds = dict.fromkeys(kind for item in objects for kind in type(item).__mro__)
    known = ("mne_carla", "sklearn", "builtins")
    others = [_code_of(kind) for kind in kinds if kind.__module__.split(".")[0] not in known]
    return digest([package_key(), library_versions(), others])[:32]


def _code_of(kind: type) -> list[Any]:
    """Describe a class by the files of its module or package, and by its methods as loaded.

    A class that was typed into a notebook has only the methods.
    """
    top = sys.modules.get(kind.__module__.split(".")[0])
    files = [file for folder in getattr(top, "__path__", ()) for file in Path(folder).rglob("*.py")]
    files.append(Path(getattr(top, "__file__", None) or ""))
    codes = (item.__code__ for item in vars(kind).values() if hasattr(item, "__code__"))
    return [content_key(files), [part for code in codes for part in _parts(code)]]


def _parts(code: CodeType) -> Iterator[str]:
    yield f"{code.co_code.hex()} {code.co_names}"
    for item in code.co_consts:
        if isinstance(item, CodeType):
            yield from _parts(item)
        else:  # the order of a set differs between processes
            yield repr(sorted(map(repr, item)) if isinstance(item, frozenset) else item)
