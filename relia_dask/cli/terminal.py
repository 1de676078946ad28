"""Lines and tables on standard output, in which users' text is never read as markup."""

import sys
from collections.abc import Iterable, Mapping, Sequence

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from relia_dask.results.text import printable


class Terminal:
    def __init__(self) -> None:
        self._console = Console(width=None if sys.stdout.isatty() else 1000, highlight=False)

    def line(self, text: str = "", style: str = "") -> None:
        self._console.print(Text(printable(text), style), soft_wrap=True)

    def table(self, columns: Mapping[str, Sequence[str]], left: Iterable[str] = ()) -> None:
        """A column that has nothing to say is left out. Numbers are folded rather than cut, where room is short."""
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, padding=(0, 1))
        shown = {name: cells for name, cells in columns.items() if any(cell not in ("", "-") for cell in cells)}
        for k, name in enumerate(shown):
            justify = "left" if k == 0 or name in left else "right"
            table.add_column(Text(printable(name)), justify=justify, overflow="fold")  # type: ignore[arg-type]
        for row in zip(*shown.values(), strict=True):
            table.add_row(*(Text(printable(cell)) for cell in row))
        self._console.print(Padding(table, (0, 0, 0, 2), expand=False))
