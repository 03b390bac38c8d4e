"""A solution as CSV files that are safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from vimodel.labels.index_sets import plain_label
from vimodel.labels.tables import LabelledArray, label_columns
from vimodel.results.files import write_whole

# Names that Windows takes for devices, with any ending.
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
# File systems allow 255 bytes, and a character takes up to four.
LONGEST_FILE_NAME = 60


def write_csv_files(arrays: Iterable[LabelledArray], folder: Path) -> None:
    """A file for each array, with a column for each name and one for the value."""
    taken: set[str] = set()
    for array in arrays:
        write_whole(folder / f"{_file_name(array.name, taken)}.csv", _content(array))


def _file_name(name: str, taken: set[str]) -> str:
    """A name of letters, digits, _ and -, which differs from those taken in more than its case."""
    stem = re.sub(r"[^\w-]", "_", name)[:LONGEST_FILE_NAME]
    stem += "_" * bool(_DEVICES.fullmatch(stem))
    options = (stem if k == 1 else f"{stem}-{k}" for k in count(1))
    chosen = next(option for option in options if option.casefold() not in taken)
    taken.add(chosen.casefold())
    return chosen


def _content(array: LabelledArray) -> bytes:
    columns, stream = label_columns(array.axes), io.StringIO()
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow([*(_cell(name) for name, _ in columns), "value"])
    labels = (map(_cell, own) for _, own in columns)
    writer.writerows(zip(*labels, np.ravel(array.values).tolist(), strict=True))
    text = stream.getvalue()
    # Without a byte order mark, Excel reads UTF-8 as the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def _cell(label: Any) -> Any:
    """A label as a number or as text. An apostrophe keeps text from being run as a formula."""
    label = plain_label(label)
    if isinstance(label, int | float):
        return label
    text = str(label)
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" * formula + text
