"""Errors that a user can act on. The command line prints them without a traceback."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

__all__ = ["Fault", "InputError", "SolveError", "VoltloopError"]


class VoltloopError(Exception):
    """Base of every error that Voltloop raises on purpose."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input: where it is, why it is wrong, and how to mend it."""

    place: str
    cause: str
    fix: str = ""

    def __str__(self) -> str:
        return f"{self.place}: {self.cause} {self.fix}".rstrip()


class InputError(VoltloopError):
    """Input that cannot be used (exit code 2). `faults` lists everything that was found."""

    def __init__(self, place: str, cause: str, fix: str = "", more: Sequence[Fault] = ()) -> None:
        super().__init__(place, cause, fix, tuple(more))
        self.faults = (Fault(place, cause, fix), *more)

    @classmethod
    def of(cls, faults: Sequence[Fault]) -> "InputError":
        """One error for several faults."""
        return cls(faults[0].place, faults[0].cause, faults[0].fix, faults[1:])

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class SolveError(VoltloopError):
    """A problem that is infeasible or did not converge (exit code 3)."""


def did_you_mean(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """The fix for a misspelt name, or `otherwise` when no known name is close."""
    close = get_close_matches(name.lower()[:200], list(known), n=1)
    return f"Did you mean {close[0]}?" if close else otherwise
