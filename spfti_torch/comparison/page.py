"""A builder of one self-contained HTML page. All text is escaped."""

import base64
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from ..core.atomic import write_bytes
from ..display.plotting import save_figure
from .tables import Table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2024; background: #fff;
       max-width: 76rem; margin: 2rem auto; padding: 0 1rem; }
h2 { border-top: 1px solid #d5d9de; margin-top: 2.5rem; padding-top: 1rem; }
p, figcaption { max-width: 52rem; overflow-wrap: anywhere; }
figure { margin: 1.5rem 0; }
figcaption { color: #555d66; }
img { max-width: 100%; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; text-align: left; border-bottom: 1px solid #e4e7ea; }
th { border-bottom-color: #1c2024; }
summary { cursor: pointer; color: #0b5cad; }
"""


class Page:
    """Collects the parts of `folder/report.html`. Figures also go into `folder/figures`."""

    def __init__(self, folder: Path, title: str) -> None:
        self._folder, self._title = folder, title
        self._parts: list[str] = []
        self.text(title, "h1")

    def text(self, text: str, tag: str = "p") -> None:
        self._parts.append(f"<{tag}>{escape(text)}</{tag}>")

    def table(self, table: Table, folded_under: str | None = None) -> None:
        rows = [_row("th", table.header), *(_row("td", row) for row in table.rows)]
        html = '<div class="table"><table>\n' + "\n".join(rows) + "\n</table></div>"
        if folded_under is not None:
            html = f"<details><summary>{escape(folded_under)}</summary>{html}</details>"
        self._parts.append(html)

    def figure(self, figure: Figure, name: str, caption: str) -> None:
        (self._folder / "figures").mkdir(exist_ok=True)
        svg = save_figure(figure, self._folder / "figures" / name, ("svg", "pdf"))["svg"]
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
        self._parts.append(
            f'<figure><img src="{source}" alt="{escape(name)}"><figcaption>{escape(caption)} '
            f"Also in figures/{escape(name)}.pdf and .svg.</figcaption></figure>"
        )

    def save(self) -> None:
        head = (
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{escape(self._title)}</title>\n<style>{_STYLE}</style>"
        )
        html = "\n".join([head, *self._parts, "</html>\n"])
        write_bytes(self._folder / "report.html", html.encode(errors="replace"))


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
