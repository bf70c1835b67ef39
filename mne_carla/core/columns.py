"""What a column of a stored table holds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Column:
    """A column's type in pandas, its description, and its unit."""

    dtype: str
    text: str
    unit: str | None = None


Columns = dict[str, Column]

RUN: Columns = {
    "participant": Column("string", "The participant's label."),
    "recording": Column("string", "The name of the source run, without suffix."),
}
