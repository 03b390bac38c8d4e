"""The spelling of messages: capitals, and hints for misspelt names."""

import difflib


def capitalized(phrase: str) -> str:
    """A phrase at the head of a sentence; the names within it keep their case."""
    return phrase[0].upper() + phrase[1:]


def nearest(name: str, known: list[str]) -> str:
    """A hint that names the likeliest meanings of a misspelt name."""
    close = difflib.get_close_matches(name, known, n=2, cutoff=0.5)
    return f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
