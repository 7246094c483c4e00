"""A self-contained HTML page, on which users' text stays text."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

from stitchrl.reports.charts import Chart, add, draw

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1120px; margin: 2em auto; padding: 0 1em; color: #222 }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ddd }
p, li, pre { overflow-wrap: anywhere; white-space: pre-wrap }
.table { overflow-x: auto }
table { font-size: 13.5px; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25em .9em .25em 0; text-align: left; border-bottom: 1px solid #eee }
td + td { white-space: nowrap }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)); gap: 1.2em 2em }
figure { margin: .5em 0 0 }
figcaption { font-weight: 600; overflow-wrap: anywhere }
svg text { font-size: 11.5px; fill: #444 }
.grid { stroke: #e8e8e8 }
.legend { list-style: none; display: flex; flex-wrap: wrap; gap: 0 1.2em; margin: 0; padding: 0; font-size: 13px }
.supported, .doubtful, .unsupported { padding: .6em 1em; font-size: 18px; border-left: 6px solid }
.supported { background: #e6f5ef; border-color: #009e73 }
.doubtful { background: #fdf4e0; border-color: #e69f00 }
.unsupported { background: #fbe9e0; border-color: #d55e00 }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._root = Element("html", lang="en")
        head, self._body = add(self._root, "head"), add(self._root, "body")
        add(head, "meta", charset="utf-8")
        add(head, "meta", name="viewport", content="width=device-width")
        policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
        add(head, "meta", http_equiv="Content-Security-Policy", content=policy)
        add(head, "link", rel="icon", href="data:,")
        add(head, "title", title)
        add(head, "style", STYLE)
        add(self._body, "h1", title)

    def heading(self, text: str) -> None:
        add(self._body, "h2", text)

    def text(self, text: str, tag: str = "p", kind: str = "") -> None:
        add(self._body, tag, text, class_=kind)

    def items(self, texts: Iterable[str]) -> None:
        items = add(self._body, "ul")
        for text in texts:
            add(items, "li", text)

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        table = add(add(self._body, "div", class_="table"), "table")
        for number, cells in enumerate(rows):
            row = add(table, "tr")
            for cell in cells:
                add(row, "td" if number else "th", cell)

    def charts(self, charts: Iterable[Chart]) -> None:
        grid = add(self._body, "div", class_="charts")
        for chart in charts:
            draw(grid, chart)

    def html(self) -> str:
        return "<!DOCTYPE html>\n" + tostring(self._root, "unicode", method="html") + "\n"
