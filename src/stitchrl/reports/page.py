"""A self-contained HTML page, on which users' text stays text."""

import base64
import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, tostring

from stitchrl.reports.charts import Chart, add, draw


@cache
def _asset(name: str) -> str:
    return (Path(__file__).parent / "assets" / name).read_text(encoding="utf-8")


class Page:
    def __init__(self, title: str) -> None:
        self._root = Element("html", lang="en")
        self._head, self._body = add(self._root, "head"), add(self._root, "body")
        add(self._head, "meta", charset="utf-8")
        add(self._head, "meta", name="viewport", content="width=device-width")
        policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
        self._policy = add(self._head, "meta", http_equiv="Content-Security-Policy", content=policy)
        add(self._head, "link", rel="icon", href="data:,")
        add(self._head, "title", title)
        add(self._head, "style", _asset("page.css"))
        add(self._body, "h1", title)
        self._place, self._script = self._body, ""

    @contextmanager
    def within(self, tag: str, kind: str = "") -> Iterator[None]:
        outer, self._place = self._place, add(self._place, tag, class_=kind)
        yield
        self._place = outer

    @contextmanager
    def folded(self, title: str) -> Iterator[None]:
        with self.within("details"):
            self.text(title, "summary")
            yield

    def answers(self) -> AbstractContextManager[None]:
        """A row of cards."""
        return self.within("div", "answers")

    @contextmanager
    def answer(self, question: str, kind: str = "") -> Iterator[None]:
        with self.within("section", kind):
            self.heading(question)
            yield

    def heading(self, text: str) -> None:
        add(self._place, "h2", text)

    def text(self, text: str, tag: str = "p", kind: str = "") -> None:
        add(self._place, tag, text, class_=kind)

    def items(self, texts: Iterable[str], kind: str = "") -> None:
        if texts := list(texts):
            items = add(self._place, "ul", class_=kind)
            for text in texts:
                add(items, "li", text)

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        table = add(add(self._place, "div", class_="table"), "table")
        for number, cells in enumerate(rows):
            row = add(table, "tr")
            for cell in cells:
                add(row, "td" if number else "th", cell)

    def charts(self, charts: Iterable[Chart]) -> None:
        grid = add(self._place, "div", class_="charts")
        for chart in charts:
            draw(grid, chart)

    def trend(self, trend: dict[str, Any]) -> None:
        """A chart that can be zoomed. Its data lies in an attribute, and only the page's own script may run."""
        element = add(self._place, "div", class_="trend", data_trend=json.dumps(trend))
        add(element, "noscript", "This chart needs JavaScript.")
        if not self._script:
            licence = f"/* uPlot is under this licence.\n{_asset('uplot/LICENSE')}*/\n"
            self._script = licence + _asset("uplot/uPlot.iife.min.js") + _asset("trend.js")
            digest = base64.b64encode(hashlib.sha256(self._script.encode()).digest()).decode()
            self._policy.attrib["content"] += f"; script-src 'sha256-{digest}'"
            add(self._head, "style", _asset("uplot/uPlot.min.css"))

    def html(self) -> str:
        page = tostring(self._root, "unicode", method="html")
        script = f"<script>{self._script}</script>" if self._script else ""
        return f"<!DOCTYPE html>\n{page.removesuffix('</body></html>')}{script}</body></html>\n"
