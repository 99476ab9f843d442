"""Turn text into numbers: decimal commas, grouped digits, exponents and words for "missing"."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from gbalign.io._text import TextFile, shown

_MISSING = frozenset(["", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "missing", "?", ".", "-"])
_INFINITE = frozenset(["inf", "+inf", "infinity", "∞"])
_TO_ASCII = str.maketrans("−–’dD", "--'ee")
_NOT_PLAIN = re.compile(r"[^0-9eE.+\-]")
_RUN_TOGETHER = re.compile(
    r"(?<!\S)-?[0-9]*\.[0-9]+(?:[eE][+-][0-9]+)?(?:-[0-9]*\.[0-9]+(?:[eE][+-][0-9]+)?)+(?!\S)"
)
_SIGN_AFTER_DIGIT = re.compile(r"(?<=[0-9])-")
_EITHER_WAY = re.compile(r"[+\-−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


def is_value(token: str) -> bool:
    """Whether `token` is a number in any notation, or a word for a missing one."""
    return is_number(token) or token.lower() in _MISSING


def is_number(token: str) -> bool:
    """Whether `token` is a number in any notation."""
    return bool(_marks(token)) or token.lower() in _INFINITE


def split_values(line: str, *, at_least: int = 1) -> list[str]:
    """Split a line at blanks and semicolons, and at commas that cannot be decimal marks."""
    if "-" in line and _SIGN_AFTER_DIGIT.search(line):
        # In columns of a fixed width, a minus sign may take the place of the blank.
        line = _RUN_TOGETHER.sub(lambda run: _SIGN_AFTER_DIGIT.sub(" -", run[0]), line)
    tokens = line.replace(";", " ").split()
    if "," not in line:
        return tokens
    pieces = [piece for token in tokens if (piece := token.strip(","))]
    if len(pieces) < at_least or any("," in piece and not _is_decimal_comma(piece) for piece in pieces):
        return " ".join(tokens).replace(",", " ").split()
    # A comma that starts a token is the decimal mark of ",5".
    return [piece for token in tokens if (piece := token.rstrip(","))]


def split_points(lines: Sequence[str], n_dims: int) -> list[list[str]]:
    """Split lines that hold a point each. "1,5" is a point only if no line separates by blanks."""
    at_least = 1 if any(len(line.split()) > 1 for line in lines) else n_dims
    return [split_values(line, at_least=at_least) for line in lines]


def parse_count(file: TextFile, line: int, token: str, what: str, *, at_least: int = 0) -> int:
    """Read how many of `what` a file declares. A number that it could not hold is refused."""
    digits = re.fullmatch(r"\+?([0-9]+)(?:[.,]0*)?", token)
    if not digits or float(digits[1]) < at_least:
        raise file.error(line, f"Expected the number of {what}, {at_least} or more; found {shown(token)}.")
    if float(digits[1]) > max(len(file.text), 1000):
        raise file.error(
            line,
            f"The file declares {shown(token)} {what}, but is only {len(file.text):,} characters long. "
            "Correct the count, or copy the file again.",
        )
    return int(float(digits[1]))


def parse_numbers(
    file: TextFile,
    tokens: Sequence[str],
    lines: Sequence[int] | np.ndarray,
    *,
    separator: str | None = None,
    often_whole: bool = False,
    infinite: bool = False,
) -> np.ndarray:
    """Read `tokens`, which stand on `lines`, as floats with NaN for the missing.

    `separator` is that of the table they come from. Only tables group digits, so only there can "1,234"
    be read in two ways. `often_whole` says that values in the thousands are likely to be whole numbers.
    """
    joined = "".join(tokens)
    values = None
    if file.decimal != "," and separator != ";" and not _NOT_PLAIN.search(joined):
        with suppress(ValueError):
            values = np.array(tokens, dtype=float)
    if values is None:
        mark = file.decimal or (separator and _decimal_mark(file, tokens, lines, separator, often_whole))
        values = np.array(
            [_parse(file, line, token, mark) for token, line in zip(tokens, lines, strict=True)]
        )
    if not infinite and np.isinf(values).any():
        first = int(np.isinf(values).argmax())
        raise file.error(lines[first], f"{shown(tokens[first])} is not finite. Write NA for a missing value.")
    return values


def _is_decimal_comma(token: str) -> bool:
    return "." not in token and "," in _marks(token)


def _marks(token: str) -> str:
    """The decimal marks under which `token` is a number."""
    token = token.translate(_TO_ASCII)
    return "".join(mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(token))


def _parse(file: TextFile, line: int, token: str, mark: str | None) -> float:
    plain = token.translate(_TO_ASCII)
    own = "," if "," in plain else "."
    for candidate in file.decimal or (mark or own) + ".,":
        if _WITH_MARK[candidate].fullmatch(plain):
            group = "," if candidate == "." else "."
            return float(plain.replace(group, "").replace(" ", "").replace("'", "").replace(",", "."))
    if token.lower() in _MISSING:
        return np.nan
    if token.lower() in _INFINITE:
        return np.inf
    given = f' with decimal="{file.decimal}"' if file.decimal else ""
    raise file.error(
        line, f"{shown(token)} is not a number{given}. Correct it, or write NA if it is missing."
    )


def _decimal_mark(
    file: TextFile,
    tokens: Sequence[str],
    lines: Sequence[int] | np.ndarray,
    separator: str,
    often_whole: bool,
) -> str | None:
    """The mark by which to read values such as "1,234", or None if there are none."""
    unsure = [position for position, token in enumerate(tokens) if _EITHER_WAY.fullmatch(token)]
    if not unsure:
        return None
    proven = {marks for token in set(tokens) if len(marks := _marks(token)) == 1}
    if len(proven) == 1:
        return proven.pop()
    seen = {tokens[position][-4] for position in unsure}
    if not proven and len(seen) == 1:
        mark = seen.pop()
        # Grouping leaves values under 1,000 bare, whereas three fixed decimals leave none so.
        some_bare = any(token.lstrip("+-").isdigit() for token in tokens)
        if mark == "." and separator != ";":
            return mark
        if not some_bare and (not often_whole or (mark, separator) == (",", ";")):
            return mark
    token = tokens[unsure[0]]
    raise file.error(
        lines[unsure[0]],
        f"{shown(token)} may be {token[:-4]}{token[-3:]} or {token[:-4]}.{token[-3:]}. "
        'Say which mark is the decimal one: pass decimal="." or decimal=",".',
    )
