"""R's spellings, put into Python's before a formula is parsed. Nothing here is collective."""

import re
from collections.abc import Collection

_QUOTES = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)""")
_CONVERSION = re.compile(r"(?<![\w.])as[._](factor|numeric)\s*\(")
_TRUTH = re.compile(r"(?<![\w.])(TRUE|FALSE)(?![\w.])")
_ATTRIBUTE = re.compile(r"(?:(?<![\w.])(?!np\.|contr\.|as\.)[^\W\d]\w*|[)\]])\.[^\W\d]")
# Python's ^ is "exclusive or", which means something between conditions and with 1, but not beside other numbers.
_NUMBER = r"(?!1(?![\w.]))\d*\.?\d+\.?"
_POWER = re.compile(
    rf"\^(?=\s*(?:-?\s*{_NUMBER}|-\s*1|\((?!\s*1\s*\))[-+*/.\d\s]+\)))|(?P<base>(?<![\w.]){_NUMBER}\s*)\^"
)


def in_python(code: str, header: Collection[str], context: Collection[str]) -> str:
    """One expression with `as.factor`, `as.numeric`, `TRUE`, `FALSE` and `x^2` as Python can read them.

    The columns of the `header` and the names of the user's `context` keep their meaning.
    """
    parts = _QUOTES.split(code)
    unquoted = " ".join(parts[::2])
    # The user's own code may have whole numbers, for which ^ is Python's. Columns never do.
    is_own = _ATTRIBUTE.search(unquoted) or any(word in context for word in re.findall(r"\w+", unquoted))

    def truth(match: re.Match[str]) -> str:
        word = match[0]
        return word if word in header or word in context else word.title()

    def power(match: re.Match[str]) -> str:
        is_compared = match["base"] and match.string[: match.start()].rstrip().endswith(("<", ">", "="))
        return match[0] if is_own or is_compared else match[0].replace("^", "**")

    for position in range(0, len(parts), 2):
        part = _CONVERSION.sub(r"as_\1(", parts[position])
        parts[position] = _POWER.sub(power, _TRUTH.sub(truth, part))
    return "".join(parts)


def as_written(code: str, context: Collection[str]) -> str:
    """With `as.factor` and `as.numeric` under R's names again, for showing."""
    parts = _QUOTES.split(code)
    if "as_factor" not in context and "as_numeric" not in context:
        parts[::2] = [_CONVERSION.sub(r"as.\1(", part) for part in parts[::2]]
    return "".join(parts)
