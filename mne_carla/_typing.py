"""Type aliases shared by every layer."""

from os import PathLike
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Window = tuple[float, float]
Verbose = bool | str | int | None
FilePath = str | PathLike[str]
