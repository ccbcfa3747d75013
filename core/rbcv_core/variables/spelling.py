"""Which words are names, and when two of them are the same name."""

import re
import unicodedata
from collections.abc import Iterable

RESERVED = ("and", "or", "not", "pi")
_LONGEST = 64
# A run of what is no ASCII operator or space, unless it continues a number, as the e5 of 1.e5 does.
WORD = re.compile(r"(?<![\w.])(?:[A-Za-z_]|[^\x00-\x7f\s])(?:\w|[^\x00-\x7f\s])*")


def folded(name: str) -> str:
    """The same for spellings that Python takes for one name, such as the micro sign and the letter mu, or x₁ and x1."""
    return unicodedata.normalize("NFKC", name)


def as_declared(name: str, declared: Iterable[str]) -> str:
    """The spelling of `name` among `declared`, or else `name` itself."""
    wanted = folded(name[: 4 * _LONGEST])
    return next((other for other in declared if folded(other) == wanted), name)


def is_raised(character: str) -> bool:
    return unicodedata.decomposition(character).startswith("<super>")


def belongs_in_a_name(character: str) -> bool:
    """Letters, their accents, digits and subscripts. A raised character would read as a power."""
    kind = unicodedata.category(character)
    return not is_raised(character) and (kind[0] in "LM" or folded(character) in tuple("0123456789_"))


def check_name(name: str, *, output: bool = False) -> str:
    """Refuse a name that an expression could not refer to. None refers to an output, whose name may also hold '-'."""
    usable = all(belongs_in_a_name(character) or (output and character == "-") for character in name)
    if not (usable and name[:1].isalpha() and len(name) <= _LONGEST):
        others = "digits, '-' or '_'" if output else "digits or underscores"
        raise ValueError(f"a name is a letter followed by at most {_LONGEST - 1} letters, {others}")
    if folded(name) in RESERVED and not output:
        raise ValueError(f"{name!r} is a reserved word in expressions; choose another name")
    return name
