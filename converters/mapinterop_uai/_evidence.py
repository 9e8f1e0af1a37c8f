"""Reading UAI queries and evidence. Only the count of numbers tells the two dialects of evidence apart."""

from __future__ import annotations

import re
from pathlib import Path

from mapinterop import FormatError, OptionError
from mapinterop.plugin import Tokens
from mapinterop_uai._reader import find_header
from mapinterop_uai._text import read_text, skip_title, warn


def read_evidence(path: Path, dialect: str | None, sample: int | None) -> dict[int, int]:
    if dialect not in (None, "flat", "counted"):
        raise OptionError(f"dialect must be flat or counted, not {dialect!r}")
    text = read_text(path)
    if find_header(text):
        raise FormatError("this is a model; an evidence file holds a count and then pairs of variable and label")
    if b"/*" in text:
        raise FormatError("this seems to be Ergo evidence; remove its /* */ markers")
    if re.match(rb"\s*(MPE|M?MAP)\b", text):
        raise FormatError("this is a result; an evidence file holds a count and then pairs of variable and label")
    tokens = Tokens(text, skip_title(path, text))
    words = tokens.counts(0, max(1, len(tokens)), "a count, variable or label").tolist()

    records = _records(words, 0, 1) if dialect != "counted" else None
    if records is None and dialect != "flat":
        records = _records(words, 1, words[0])
    if records is None and words[0] == 0:
        warn(path, f"the count is 0, so the {len(words) - 1} numbers after it are ignored")
    elif records is None:
        raise FormatError(
            f"a count of {words[0]} needs {2 * words[0]} more numbers, in pairs of variable and label, but "
            f"{len(words) - 1} follow, and they are not {words[0]} counted samples either; correct the count"
        )
    records = records or [range(0)]
    if sample is None and len(records) > 1:
        raise FormatError(f"the file holds {len(records)} samples; choose one with sample=0 (--sample 0) and so on")
    if (sample or 0) not in range(len(records)):
        raise OptionError(f"there is no sample {sample}; the samples are 0 to {len(records) - 1}")

    evidence: dict[int, int] = {}
    for at in records[sample or 0]:
        variable, label = words[at : at + 2]
        if evidence.setdefault(variable, label) != label:
            raise tokens.error(at, f"variable {variable} is observed as {evidence[variable]} and {label}; keep one")
    return evidence


def read_query(path: Path) -> list[int]:
    text = read_text(path)
    if find_header(text):
        raise FormatError("this is a model; a query file holds a count and then as many variables")
    tokens = Tokens(text, skip_title(path, text))
    count, *variables = tokens.counts(0, max(1, len(tokens)), "a count or a variable's number").tolist()
    if count != len(variables):
        raise tokens.error(0, f"the count is {count}, and {len(variables)} variables follow; correct it")
    if len(set(variables)) < count:
        raise tokens.error(1, "a variable is listed twice; list each once")
    return list(variables)


def _records(words: list[int], at: int, count: int) -> list[range] | None:
    """Where the pairs of each record start, if `count` records use up the words exactly."""
    records = []
    for _ in range(count):
        if at >= len(words):
            return None
        records.append(range(at + 1, at + 1 + 2 * words[at], 2))
        at = records[-1].stop
    return records if at == len(words) else None
