"""OpenGM's way with flags: a value is the next word, the first of a repeated flag wins, and defaults are announced."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mapinterop import OptionError

REQUIRED = object()


@dataclass(frozen=True)
class Flag:
    """`kind` is bool for a switch, int, float, str, or a tuple of choices. `inert` says why it has no effect here."""

    name: str
    kind: Any
    default: Any = None
    short: str = ""
    announced: bool = True
    inert: str = ""
    least: float = -math.inf

    def describe(self) -> str:
        spellings = ", ".join(filter(None, [self.short and f"-{self.short}", f"--{self.name}"]))
        value = (
            ""
            if self.kind is bool
            else "|".join(self.kind)
            if isinstance(self.kind, tuple)
            else self.kind.__name__.upper()
        )
        default = (
            "required" if self.default is REQUIRED else "" if self.default is None else f"default {shown(self.default)}"
        )
        return (
            f"  {spellings + ' ' + value:44} {'; '.join(filter(None, [default, self.inert and 'no effect']))}".rstrip()
        )


def shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


class Arguments:
    def __init__(self, words: Sequence[str], announces: bool = True) -> None:
        self._words, self._announces, self._given = list(words), announces, dict[str, Any]()
        self._used = [False] * len(words)

    def take(self, *flags: Flag) -> dict[str, Any]:
        return {flag.name: self._value(flag) for flag in flags}

    def warn_of_the_rest(self) -> None:
        if rest := [word for word, used in zip(self._words, self._used, strict=True) if not used]:
            warn(f"ignored, since unknown here: {' '.join(rest)}; -h with -a lists the flags")

    def _value(self, flag: Flag) -> Any:
        """An algorithm may read a common flag again."""
        if flag.name in self._given:
            return self._given[flag.name]
        spellings = [f"-{flag.short}"] * bool(flag.short) + [f"--{flag.name}"]
        places = [
            at
            for spelling in spellings
            for at, word in enumerate(self._words)
            if word == spelling and not self._used[at]
        ]
        for at in places:
            if flag.kind is not bool and at + 1 == len(self._words):
                raise OptionError(f"{self._words[at]} needs a value after it")
            self._used[at] = self._used[at + (flag.kind is not bool)] = True
        if not places:
            if flag.default is REQUIRED:
                raise OptionError(f'Argument "{flag.name}" not set, but required.')
            if self._announces and flag.announced and flag.default is not None:
                print(f'Warning: Argument "{flag.name}" not set. Using default value: {shown(flag.default)}')
            return False if flag.kind is bool else flag.default
        if len(places) > 1:
            warn(f"--{flag.name} is given {len(places)} times; using the first")
        value = True if flag.kind is bool else _parsed(flag, self._words[places[0] + 1])
        if flag.inert and value != flag.default:
            warn(f"--{flag.name} has no effect: {flag.inert}")
        self._given[flag.name] = value
        return value


def _parsed(flag: Flag, word: str) -> Any:
    if isinstance(flag.kind, tuple):
        if word not in flag.kind:
            raise OptionError(
                f'{word} is not a valid value for argument: "{flag.name}". Possible are: {"; ".join(flag.kind)}'
            )
        return word
    if flag.kind is str:
        return word
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not number >= flag.least or (flag.kind is int and not number.is_integer()):
        noun = "a whole number" if flag.kind is int else "a number"
        raise OptionError(
            f"--{flag.name} needs {noun}{f' of at least {flag.least:g}' * (flag.least > -math.inf)}, not {word!r}"
        )
    return flag.kind(number)
