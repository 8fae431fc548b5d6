"""Laying out a summary as text, HTML or LaTeX."""

import html
import re
import sys
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lifelines_iph.data.interface import SummaryLines

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",  # at the start of a row it would be read as an argument of the line break
}


@dataclass(frozen=True)
class Page:
    """Headers, titled tables of text, footers and notes."""

    title: str
    headers: SummaryLines
    tables: list[tuple[str, pd.DataFrame]]
    footers: SummaryLines
    notes: list[str]

    def show(self, style: str | None) -> None:
        renderers = {"ascii": self.__repr__, "html": self._repr_html_, "latex": self.to_latex}
        if style is None and "IPython" in sys.modules and sys.modules["IPython"].get_ipython():
            sys.modules["IPython"].display.display(self)
        elif style is None or style in renderers:
            print(renderers[style or "ascii"]())
        else:
            raise ValueError(f'style must be "ascii", "html" or "latex", not {style!r}.')

    def __repr__(self) -> str:
        lines = [self.title, *(f"{name:>25} = {value}" for name, value in self.headers)]
        for title, table in self.tables:
            lines += ["", title, table.to_string(line_width=120)]
        lines += ["", *(f"{name} = {value}" for name, value in self.footers)]
        if self.notes:
            lines.append("")
        lines += [
            textwrap.fill(f"Note: {note}", 100, subsequent_indent=" " * 6) for note in self.notes
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def as_table(pairs: SummaryLines) -> str:
            table = pd.DataFrame(pairs, dtype=object).set_index(0)
            return table.to_html(header=False, index_names=False)

        parts = [f"<p><b>{html.escape(self.title)}</b></p>", as_table(self.headers)]
        for title, table in self.tables:
            parts += [f"<p><b>{html.escape(title)}</b></p>", table.to_html()]
        parts += [as_table(self.footers), *(f"<p>Note: {html.escape(n)}</p>" for n in self.notes)]
        return "\n".join(parts)

    def to_latex(self) -> str:
        """The tables and notes as LaTeX. pandas' own ``to_latex`` would need jinja2."""
        lines = []
        for title, table in self.tables:
            flat = table.reset_index(allow_duplicates=True)
            columns = "l" * table.index.nlevels + "r" * table.shape[1]
            rows = (
                " & ".join(map(_latex, row)) + r" \\" for row in [flat.columns, *flat.to_numpy()]
            )
            lines += [f"% {title}", rf"\begin{{tabular}}{{{columns}}}", *rows, r"\end{tabular}", ""]
        return "\n".join([*lines, *(f"% Note: {note}" for note in self.notes)])


def _latex(text: Any) -> str:
    return re.sub(
        r"[\\~^<>|\[&%$#_{}]", lambda mark: _LATEX.get(mark[0], "\\" + mark[0]), str(text)
    )
