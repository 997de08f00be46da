"""Tables for notebooks, and as plain text. All text is escaped here, since much of it is the user's."""

from collections.abc import Iterable, Sequence
from html import escape

_LEFT = 'style="text-align: left; white-space: pre-wrap"'


class Text(str):
    """A `str` that a notebook shows as `html`, and a terminal's prompt without quotes."""

    html = ""

    def _repr_html_(self) -> str:
        return self.html

    def __repr__(self) -> str:
        return str(self)


def block(title: str, *parts: str) -> str:
    """`parts` are HTML already. The classes keep MathJax off names with dollar signs."""
    return f'<div class="pdereg tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>{"".join(parts)}</div>'


def facts(rows: Iterable[tuple[str, str]]) -> str:
    """A label and a text in each row."""
    lines = (
        f"<tr><th {_LEFT}>{escape(label)}</th><td {_LEFT}>{escape(text)}</td></tr>" for label, text in rows
    )
    return f"<table>{''.join(lines)}</table>"


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row and the first column are headings."""
    head = "".join(f"<th>{escape(cell)}</th>" for cell in rows[0])
    lines = (
        f"<tr><th {_LEFT}>{escape(name)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in rows[1:]
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(lines)}</tbody></table>"


def note(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """Its rows as lines of text."""
    names, *columns = zip(*table, strict=True)
    lines = [name.ljust(max(12, *map(len, names))) for name in names]
    for column in columns:
        width = max(6, *map(len, column)) + 3
        lines = [line + cell.rjust(width) for line, cell in zip(lines, column, strict=True)]
    return [line.rstrip() for line in lines]
