"""Matching one table's keys with another's, and the report of those that do not match.

``align``, ``sum_by``, families, bounds, starts and parameters all come here.
"""

from __future__ import annotations

import difflib
from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from vimodel.errors import ModelError
from vimodel.labels.index_sets import (
    Keys,
    as_index,
    grouped,
    listed_rows,
    plain_label,
    positions,
    read_keys,
    translated,
)
from vimodel.numerics.arrays import Floats, Ints, Mask

# A report lists this many keys, and looks among this many labels for each one's nearest.
MOST_LISTED, MOST_COMPARED = 5, 3000


def listed(rows: Ints, describe: Callable[[int], str]) -> str:
    more = f"; and {len(rows) - MOST_LISTED:,} more" if len(rows) > MOST_LISTED else ""
    return "; ".join(describe(int(k)) for k in rows[:MOST_LISTED]) + more


def listed_names(names: Sequence[Any]) -> str:
    return f"({', '.join('unnamed' if name is None else str(name) for name in names)})"


def sample(keys: Keys) -> str:
    """The first few keys."""
    return f"[{', '.join(map(repr, keys[:4]))}{', …' * (len(keys) > 4)}]"


def require_distinct(keys: Keys, what: str) -> None:
    group, first = grouped(keys)
    if len(first) < len(keys):
        twice = listed(
            first[np.bincount(group) > 1],
            lambda k: f"{keys[k]!r} in {listed_rows(np.flatnonzero(group == group[k]))}",
        )
        raise ModelError(f"The labels of {what} repeat {twice}. Give each once.")


def require_no_stray_spaces(keys: Keys, what: str) -> None:
    """Refuse a label that is another of its column but for spaces at its ends."""
    for j, codes in enumerate(keys.codes):
        level = as_index(keys.levels[j]).astype(object)
        if level.inferred_type not in ("string", "mixed", "mixed-integer"):
            continue
        bare = np.array([own.strip() if isinstance(own, str) else None for own in level], object)
        padded = np.flatnonzero(bare.astype(bool) & (bare != level.to_numpy()))
        for code in padded[translated(bare[padded].tolist(), keys.used(j)) >= 0]:
            if len(rows := np.flatnonzero(codes == code)):
                raise ModelError(
                    f"The labels of {what} have a stray space: {level[code]!r} in "
                    f"{listed_rows(rows)} (nearest: {bare[code]!r})."
                )


def renamed(keys: Keys, rename: Any, what: str) -> Keys:
    if rename is None:
        return keys
    if not isinstance(rename, Mapping):
        raise ModelError(
            f"rename must map names to names, as in {{'end': 'node'}}, not {rename!r}."
        )
    for name in (name for name in rename if name not in keys.names):
        raise ModelError(
            f"rename has {name!r}, but the names of {what} are {listed_names(keys.names)}. It maps "
            "the first argument's names to the second's."
        )
    return keys.named(rename.get(name, name) for name in keys.names)


def column_named(name: Any, names: Sequence[Any], what: str, asker: str) -> int:
    """The one column with this name."""
    if names.count(name) > 1:
        raise ModelError(f"The name {name!r} occurs twice in {what}, so {asker} could mean either.")
    if name not in names:
        close = _closest(name, [own for own in names if own is not None])
        raise ModelError(
            f"The name {name!r} of {asker} is not among those of {what}, {listed_names(names)}."
            + (f" Did you mean {close[0]!r}?" if close else "")
            + " Where one thing has two names, pass rename={old: new} to vm.align or vm.sum_by."
        )
    return names.index(name)


def corresponding(
    few: Keys, many: Sequence[Keys], what: str, whom: str, exact: bool = False
) -> list[int]:
    """For each column of ``few``, the column that it means among those of ``many``.

    Equal names correspond. A column with no name is recognized by its labels. With ``exact``, so is
    one with another name, and only a column with just the same labels is a likely meaning.
    """
    names = [name for keys in many for name in keys.names]
    used = [(keys, j) for keys in many for j in range(len(keys.names))]
    chosen = {
        j: column_named(name, names, whom, what)
        for j, name in enumerate(few.names)
        if name is not None and (name in names or not (exact or None in names))
    }
    loose = [j for j in range(len(few.names)) if j not in chosen]
    free = [k for k in range(len(names)) if k not in chosen.values()]
    if len(loose) > len(free):
        raise ModelError(
            f"The labels of {what}, {sample(few)}, have more names than {whom}: "
            f"{listed_names(few.names)} against {listed_names(names)}."
        )
    share = {(j, k): _share(few.used(j), Keys.used(*used[k])) for j in loose for k in free}
    options = [
        option
        for option in permutations(free, len(loose))
        if exact
        or all(None in (few.names[j], names[k]) for j, k in zip(loose, option, strict=True))
    ]
    if not options:
        column_named(next(few.names[j] for j in loose if few.names[j]), names, whom, what)
    shares = [[share[pair] for pair in zip(loose, option, strict=True)] for option in options]
    likely = [own for own in shares if all(s == 1 if exact else s > 0 for s in own)]
    if len(likely) > 1 and len(loose) < len(free):
        raise ModelError(
            f"The labels of {what} match more than one axis of {whom}, {listed_names(names)}. Name "
            "its index after the one that you mean."
        )
    best = max(range(len(options)), key=lambda k: (shares[k] in likely, sum(shares[k])))
    chosen.update(zip(loose, options[best], strict=True))
    return [chosen[j] for j in range(len(few.names))]


def _share(a: Any, b: Any) -> float:
    """The share of all the labels in two columns that are in both."""
    common = int((translated(a, b) >= 0).sum())
    return common / max(len(a) + len(b) - common, 1)


def in_form_of(keys: Keys, others: Sequence[Keys]) -> Keys:
    """Keys whose tuples are split into columns, or the reverse, if the others hold them so."""
    import pandas as pd

    width = len(keys.names)
    if not len(keys):
        return keys
    if width > 1:
        levels = [level for own in others for level in own.levels if _width(level) == width]
        if levels:
            whole = read_keys(pd.Index(list(keys), tupleize_cols=False), "a table")
            if any((translated(whole.levels[0], level) >= 0).any() for level in levels):
                return whole
    elif (inner := _width(keys.levels[0])) > 1 and any(len(own.names) == inner for own in others):
        tuples = any(_width(level) == inner for own in others for level in own.levels)
        if not tuples and all(isinstance(own, tuple) and len(own) == inner for own in keys):
            return read_keys(pd.MultiIndex.from_tuples(list(keys)), "a table")
    return keys


def _width(level: Any) -> int:
    return len(level[0]) if len(level) and isinstance(level[0], tuple) else 0


def missing_keys(wanted: Keys, known: Keys, found: Ints) -> str:
    """The wanted keys that were not ``found``, each with the nearest known one."""
    absent = np.flatnonzero(found < 0)
    absent = absent[grouped(wanted.take(absent))[1]]
    unused = unused_rows(known, found)
    # One bad cell makes pandas read a whole column as text, so that cell is the one to show first.
    alike = near_misses(wanted, known, found)[absent]

    def describe(k: int) -> str:
        near = _nearest(wanted.row(k), known, unused)
        return f"{wanted[k]!r}" + ("" if near is None else f" (nearest: {known[near]!r})")

    report = listed(absent[np.argsort(alike, kind="stable")], describe)
    for j in range(len(wanted.names)) if alike.any() else ():
        if all(map(_is_text, wanted.used(j))) != all(map(_is_text, known.used(j))):
            return (
                f"{report}. One table holds these labels as text, and the other as numbers or "
                "dates. Mend any cell that is neither, or read dates with parse_dates"
            )
    return report


def unused_rows(known: Keys, found: Ints) -> Mask:
    return np.bincount(found[found >= 0], minlength=len(known)) == 0


def require_found(wanted: Keys, known: Keys, found: Ints, what: str, whom: str) -> None:
    """Refuse the rows of ``what`` whose keys are not among those of ``whom``."""
    if (found < 0).any():
        raise ModelError(
            f"Some keys of {what} are not among those of {whom}: "
            f"{missing_keys(wanted, known, found)}. "
            f"See its {listed_rows(np.flatnonzero(found < 0))}."
            + (f" The keys of {whom} are {sample(known)}." if (found < 0).all() else "")
        )


def near_misses(wanted: Keys, known: Keys, found: Ints) -> Mask:
    """The missing keys that an unused one would match, but for spaces, case, or being text."""
    absent, spare = found < 0, unused_rows(known, found)
    if absent.any() and spare.any():
        absent[absent] = positions(_folded(wanted.take(absent)), _folded(known.take(spare))) >= 0
        return absent
    return np.zeros(len(found), dtype=bool)


def misspellings(wanted: Keys, known: Keys, found: Ints) -> list[tuple[str, str]]:
    """Each text label that is not wanted, with a like one whose key was not ``found``."""
    pairs = []
    for j in range(len(wanted.names)):
        labels = known.used(j)
        unknown = [own for own in labels[translated(labels, wanted.used(j)) < 0] if _is_text(own)]
        lacking = [own for own in wanted.take(found < 0).used(j) if _is_text(own)]
        for label in unknown[: MOST_COMPARED // len(lacking) + MOST_LISTED] if lacking else ():
            pairs += [(label, near) for near in _closest(label, lacking[:MOST_COMPARED])]
    return pairs


def _is_text(label: Any) -> bool:
    return isinstance(label, str)


def _folded(keys: Keys) -> Keys:
    return relabelled(keys, _fold)


def relabelled(keys: Keys, function: Callable[[Any], Any]) -> Keys:
    """The keys with a function of each label in its place. Labels may become equal."""
    import pandas as pd

    levels, codes = [], []
    for level, own in zip(keys.levels, keys.codes, strict=True):
        labels = pd.Series([function(label) for label in level], dtype=object)
        merged, distinct = pd.factorize(labels.to_numpy())
        levels.append(pd.Index(distinct, dtype=object, tupleize_cols=False))
        codes.append(merged[own])
    return Keys(keys.names, levels, codes)


def _fold(label: Any) -> str:
    """A label as text, without the differences that slips of typing or of reading make."""
    label = plain_label(label)
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    return " ".join(text.split()).casefold().removesuffix(" 00:00:00")


def _closest(label: Any, known: Sequence[Any]) -> list[Any]:
    texts = {_fold(own): own for own in known}
    return [texts[text] for text in difflib.get_close_matches(_fold(label), texts, n=1)]


def _nearest(key: tuple[Any, ...], known: Keys, unused: Mask) -> int | None:
    """The row that is most like a key in every column. One that nothing else uses is likelier."""
    score, alike = 0.25 * unused, np.ones(len(known), dtype=bool)
    for label, level, codes in zip(key, known.levels, known.codes, strict=True):
        likeness = _likeness(label, level, np.bincount(codes, unused, len(level)) > 0)[codes]
        score, alike = score + likeness, alike & (likeness > 0)
    return int(np.where(alike, score, 0).argmax()) if alike.any() else None


def _likeness(label: Any, level: Any, first: Mask) -> Floats:
    """From 0 to 1 for each label of a level. In a long one, those marked ``first`` are compared."""
    text, texts = _fold(label), np.array([_fold(own) for own in level], dtype=object)
    likeness, matcher = (texts == text).astype(float), difflib.SequenceMatcher(b=text)
    for k in np.argsort(~first, kind="stable")[:MOST_COMPARED]:
        matcher.set_seq1(texts[k])
        if matcher.quick_ratio() >= 0.6 and (ratio := matcher.ratio()) >= 0.6:
            likeness[k] = ratio
    return likeness
