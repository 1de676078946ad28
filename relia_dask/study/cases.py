"""The case table, read as spreadsheets save it. What is ambiguous is refused, never guessed."""

import csv
import io
import math
import re
import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relia_dask import _toml
from relia_dask.errors import StudyError, suggest
from relia_dask.study.schema import MAX_POINTS, Cases

Rows = list[tuple[int, list[Any]]]
_TOTAL = "(grand )?totale?:?|sum(me|ma)?:?|gesamt:?"
_SPACES = "[ \u00a0\u202f\u2009'’]"


@dataclass(frozen=True)
class CaseTable:
    labels: list[str]
    columns: dict[str, list[float]]


def _clean(cell: Any) -> Any:
    if isinstance(cell, str):
        return re.sub("[\u200b\x00]", "", cell).replace("\u00a0", " ").strip()
    return "" if cell is None else cell


def _workbook_rows(content: bytes, sheet: str | None, known: Collection[str]) -> Rows:
    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 20 * _toml.MAX_BYTES:
            raise ValueError("it unpacks to too much")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            page.reset_dimensions()
            rows = [(n, [_clean(cell) for cell in row]) for n, row in enumerate(page.iter_rows(values_only=True), 1)]
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                sheets[page.title] = [(n, row) for n, row in rows if any(cell != "" for cell in row)]
    except Exception as error:
        raise StudyError(f"is not a workbook that can be read ({error}); save it as .xlsx or CSV") from None
    if sheet is not None and not sheets:
        raise StudyError(f"has no sheet {sheet!r}. {suggest(sheet, book.sheetnames)}")
    filled = [name for name, rows in sheets.items() if rows]
    filled = [name for name in filled if _header(sheets[name], known)[0]] or filled
    if len(filled) > 1:
        raise StudyError(f'has several sheets, {filled}; name one in [cases], as in sheet = "{filled[0]}"')
    return sheets[filled[0]] if filled else []


def _text_rows(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        rows = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise StudyError(
            f"row {reader.line_num} cannot be read ({error}); look for a quote that is not closed"
        ) from None
    return [(number, row) for number, row in rows if any(row)]


def _header(rows: Rows, known: Collection[str]) -> tuple[int, int]:
    """How many parameters the best of the first rows names, and its position. What is above it is a title."""
    scores = [sum(cell in known or str(cell).lower() == "case" for cell in row) for _, row in rows[:50]]
    return (max(scores), scores.index(max(scores))) if scores else (0, 0)


def _marks(word: str) -> set[str]:
    """The decimal marks under which a word is a number."""
    found = set()
    for mark, other in (".,", ",."):
        whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:(?:[{other}]|{_SPACES})[0-9]{{3}})+"
        if re.fullmatch(rf"[-+]?(?=[{mark}]?[0-9])(?:{whole})(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?\s?%?", word):
            found.add(mark)
    return found


def _number(word: str, mark: str) -> float:
    digits = re.sub(rf"{_SPACES}|[%{'.' if mark == ',' else ','}]", "", word).replace(",", ".")
    if word.endswith("%"):
        return float(f"{float(digits) / 100:.15g}")
    return int(digits) if re.fullmatch(r"[-+]?[0-9]{1,15}", digits) else float(digits)


def _numbers(cells: dict[tuple[int, str], Any], stated: str | None, delimiter: str) -> dict[tuple[int, str], float]:
    """The decimal mark is the one that the table's unambiguous numbers use."""
    words = {at: cell.replace("−", "-") for at, cell in cells.items() if isinstance(cell, str)}
    marks = {at: _marks(word) for at, word in words.items()}
    shown = {next(iter(options)) for options in marks.values() if len(options) == 1}
    decimal = stated or (next(iter(shown)) if len(shown) == 1 else None)
    numbers = {}
    for (row, column), cell in cells.items():
        place, word = f"row {row}, column {column}", words.get((row, column))
        if cell == "":
            raise StudyError(f"{place} is empty; give every case a value for every parameter")
        if word is None:
            options, value = set(), cell if type(cell) in (int, float) else math.nan
        else:
            options = marks[row, column] & {stated} if stated else marks[row, column]
            if len(options) == 2 and _number(word, ".") != _number(word, ","):
                # 1.250 is a decimal fraction unless something in the file speaks of decimal commas.
                plain = "." in word and delimiter != ";" and "," not in shown
                options = {"."} if plain else {decimal} if decimal and (decimal in word) else options
                if len(options) == 2:
                    raise StudyError(
                        f"{place}: {word} is ambiguous, as its mark may part decimals or thousands. Write it without "
                        'thousands separators, or set decimal = "." or "," in [cases]'
                    )
            value = _number(word, min(options)) if options else math.nan
        if not math.isfinite(value):
            raise StudyError(f"{place}: {str(cell)[:40]!r} is not a number; write the number alone, without a unit")
        numbers[row, column] = value
    return numbers


def _heading(cell: str, known: Collection[str]) -> str:
    """A heading in other capitals is the parameter's, unless it could be that of two."""
    alike = [name for name in ("case", *known) if name.casefold() == cell.casefold()]
    return alike[0] if len(alike) == 1 else cell


def _is_text(body: Rows, column: int) -> bool:
    """A column of remarks. One that has numbers may be a misspelt parameter, and is never passed over."""
    cells = [row[column] for _, row in body if column < len(row)]
    return not any(re.match(r"[-+−.,\s]*\d", str(cell)) for cell in cells)


def _table(rows: Rows, known: Collection[str], any_name: bool, decimal: str | None, delimiter: str) -> CaseTable:
    score, at = _header(rows, known)
    if not rows:
        raise StudyError("is empty; it needs a header of parameter names and a row for each case")
    if not score:
        at = max(range(min(len(rows), 50)), key=lambda index: sum(cell != "" for cell in rows[index][1]))
    (line, header), body = rows[at], rows[at + 1 :]
    names = [_heading(str(cell), known) for cell in header]
    remarks = {name for index, name in enumerate(names) if name not in ("case", *known) and _is_text(body, index)}
    for index, name in enumerate(names):
        if name not in ("", "case", *known, *remarks) and not (any_name and name.isidentifier()):
            reason = f"{name!r} is not a parameter that the study uses. {suggest(name, ['case', *known])}"
            raise StudyError(f"row {line}, column {index + 1}: {reason}")
        if name and name in names[:index]:
            raise StudyError(f"row {line}: the column {name} is there twice; keep one")
    if not body or len(body) > MAX_POINTS or not set(names) - {"", "case", *remarks}:
        raise StudyError(f"needs a column for a parameter, and from 1 to {MAX_POINTS:,} rows below the header")
    cells: dict[tuple[int, str], Any] = {}
    labels: dict[str, int] = {}
    for count, (number, row) in enumerate(body, 1):
        for index, cell in enumerate(row):
            if cell != "" and (index >= len(names) or not names[index]):
                hint = "is there a decimal comma outside quotes?" if delimiter == "," else "name it or clear it"
                raise StudyError(f"row {number}, column {index + 1} has a value but no heading; {hint}")
        named = {name: row[index] if index < len(row) else "" for index, name in enumerate(names) if name}
        named = {name: cell for name, cell in named.items() if name not in remarks}
        label = str(named.pop("case", count))
        if not label or label in labels:
            clash = f"{label!r} is also the label of row {labels[label]}" if label else "is empty"
            raise StudyError(f"row {number}, column case: {clash}; give each case a label of its own")
        labels[label] = number
        cells |= {(number, name): cell for name, cell in named.items()}
    if len(labels) > 1 and re.fullmatch(_TOTAL, label, re.IGNORECASE):
        raise StudyError(f"row {number} is labelled {label!r}, so it seems not to be a case; remove it, or rename it")
    numbers, skipped = _numbers(cells, decimal, delimiter), ("", "case", *remarks)
    columns = {name: [numbers[row, name] for row in labels.values()] for name in names if name not in skipped}
    return CaseTable(list(labels), columns)


def read_cases(cases: Cases, folder: Path, known: Collection[str], any_name: bool = False) -> CaseTable:
    """`known` are the names that a column may have, unless `any_name` is allowed."""
    path = folder / cases.file
    try:
        content = _toml.read_bytes(path)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise StudyError("is an old .xls or a protected workbook; save it as .xlsx or CSV")
        if content.startswith(b"PK\x03\x04"):
            return _table(_workbook_rows(content, cases.sheet, known), known, any_name, cases.decimal, "")
        text = _toml.decode(content, cases.encoding)
        if not cases.encoding and _toml.is_garbled(content, text):
            raise StudyError('is not Unicode or Windows-1252; save it as UTF-8, or set such as encoding = "cp1251"')
        if hint := re.match(r'"?sep=(.)"?\n', text):
            text, delimiters = text[hint.end() - 1 :], hint[1]
        else:
            delimiters = ";\t,|"
        head = "\n".join(text.split("\n", 200)[:200])

        def fit(delimiter: str) -> tuple[int, int]:
            rows = _text_rows(head, delimiter)
            score, at = _header(rows, known)
            return score, len(rows[at][1]) if rows else 0

        delimiter = max(delimiters, key=fit)
        rows = _text_rows(text, delimiter)
        return _table(rows, known, any_name, cases.decimal, delimiter if fit(delimiter)[1] > 1 else "")
    except StudyError as error:
        raise StudyError(f"{path}: {error.reason}", ("cases", "file")) from None
