"""Turns any text into a name that both C and Structured Text accept, and into a harmless comment."""

import re
import unicodedata

from stitchrl.core.text import printable

LONGEST = 40  # with a prefix, still within the 63 characters that C99 must tell apart


def identifier(text: str, fallback: str) -> str:
    """Letters, digits and single underscores. It may start with a digit, so it needs a prefix."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9]+", "_", plain).strip("_")[:LONGEST].rstrip("_") or fallback


def distinct_identifiers(texts: list[str]) -> list[str]:
    """They differ even where case is ignored, as it is in Structured Text."""
    names: dict[str, str] = {}
    for place, text in enumerate(texts, 1):
        name = stem = identifier(text, f"column{place}")
        copy = 1
        while name.upper() in names:
            copy += 1
            name = f"{stem}_{copy}"
        names[name.upper()] = name
    return list(names.values())


def unit_name(stem: str) -> str:
    """The name of the C module or the function block."""
    name = identifier(stem, "controller")
    return f"loop_{name}" if name[0].isdigit() else name


def comment_text(text: str) -> str:
    """With nothing that could open or close a comment or a pragma, splice two lines or make a trigraph."""
    spaced = re.sub(r"(?<=[/(])(?=[*/])|(?<=\*)(?=[/)])|(?<=\?)(?=\?)", " ", printable(text))
    return spaced.translate(str.maketrans("{}\\", "[]|")).rstrip()
