"""Text for a terminal."""


def printable(text: str) -> str:
    """Without the control characters by which a file's text could command a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def aligned(rows: list[list[str]]) -> str:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
