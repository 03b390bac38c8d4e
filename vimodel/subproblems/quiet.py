"""Keeping OSQP and SCS from printing, which they do at a failure whatever ``verbose`` says.

Both write to ``sys.stdout``, so no file descriptor is redirected. For the length of a call it is
replaced by a stand-in that holds back the calling thread's text and passes on everyone else's.
"""

import sys
from collections import deque
from collections.abc import Callable
from threading import get_ident
from typing import Any

from vimodel.subproblems.adapter import PROCESS_STATE


class _StandIn:
    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.muted: int | None = None
        self.held: list[str] = []

    def write(self, text: str) -> int:
        if get_ident() != self.muted:
            return self.stream.write(text)
        self.held.append(text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


# Stand-ins are kept and used again. In older Pythons print() holds no reference to sys.stdout, so
# freeing one while another thread prints to it would crash the interpreter.
_RECENT: deque[_StandIn] = deque([_StandIn(None)], maxlen=8)


class Quiet:
    """Makes a solver's calls, one thread at a time. ``printed`` is what the last one held back."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.verbose = options.get("verbose")
        self.printed: list[str] = []

    def __call__(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
        with PROCESS_STATE:
            stream = sys.stdout
            if self.verbose or stream is None:
                return function(*args, **keywords)
            if _RECENT[-1].stream is not stream:
                _RECENT.append(_StandIn(stream))
            stand_in = _RECENT[-1]
            stand_in.held = self.printed = []
            try:
                stand_in.muted, sys.stdout = get_ident(), stand_in
                return function(*args, **keywords)
            finally:
                stand_in.muted = None
                # If another thread has set sys.stdout meanwhile, its choice stands.
                if sys.stdout is stand_in:
                    sys.stdout = stream

    @property
    def complaint(self) -> str:
        """The first line of ``printed``, which is where a solver gives its reason."""
        return "".join(self.printed).strip().partition("\n")[0]
