"""The one schema behind both the study file and `Study(...)`."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal

import pydantic
from pydantic import Field

from relia_dask._schema import Count, Real, Table

MAX_VARIABLES = 5000
MAX_POINTS = 1_000_000


def _number_or_formula(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("must be a number, or a formula of parameters in quotes")
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        if re.fullmatch(r"[-+]?[0-9]{1,18}", text):
            return int(text)
        if re.fullmatch(r"[-+]?(inf|([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)", text):
            return float(text)
    elif value != value or (isinstance(value, int) and abs(value) > 1e308):
        raise ValueError("is not a number that floating point can hold")
    return value


def _formula(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("must be a formula in quotes")
    return str(value)


def _formula_or_function(value: Any) -> Any:
    return value if callable(value) else _formula(value)


def _plain_number(value: Any) -> Any:
    number = _number_or_formula(value)
    if isinstance(number, str) or abs(number) == float("inf"):
        hint = "; write decimals with a point" if "," in str(number) else ""
        raise ValueError(f"must be a finite number, not {value!r}{hint}")
    return number


def _checked(check: Callable[[Any], Any], written_as: Any) -> pydantic.PlainValidator:
    return pydantic.PlainValidator(check, json_schema_input_type=written_as)


Value = Annotated[Any, _checked(_number_or_formula, float | str)]
Number = Annotated[Any, _checked(_plain_number, float)]
Formula = Annotated[str, _checked(_formula, str | float)]
Code = Annotated[Any, _checked(_formula_or_function, str)]


class Variable(Table):
    """The keys besides these are the distribution's own."""

    model_config = pydantic.ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Value] = Field(init=False)

    dist: str = Field(description="The distribution's name, or scipy.NAME")
    truncate: tuple[Value, Value] | None = Field(None, description="[low, high]; the other keys describe the parent")
    unit: str = ""
    description: str = ""


class Correlation(Table):
    pairs: list[tuple[str, str, Value]] = Field([], description='Such as [["q", "l", 0.3]]')
    matrix: list[list[Value]] | None = Field(None, description="In the order of [variables]")
    kind: Literal["pearson", "spearman", "normal"] = Field("pearson", description="normal is the copula's own")


class SystemTable(Table):
    failure: str = Field(description='"series", "parallel", or such as "(a and b) or c"')


class Range(Table):
    start: Real
    stop: Real
    num: Count = Field(ge=1, le=MAX_POINTS)
    log: bool = Field(False, description="Space the values geometrically")


class Cases(Table):
    file: str = Field(description="A CSV or .xlsx table: a row a case, a column a parameter")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark, where the file leaves it open")
    encoding: str | None = Field(None, description="The code page, if it is not Unicode or Windows-1252")
    sheet: str | None = Field(None, description="The worksheet, if the workbook has several")


class PythonModel(Table):
    python: Code = Field(description='"file.py:function" or "package.module:function"')
    outputs: list[str] = Field(min_length=1)
    vectorized: bool = Field(True, description="false calls it once a point")


class Output(Table):
    pattern: str = Field(description="A regular expression with one group, around the number")
    file: str | None = Field(None, description="By default, standard output")
    occurrence: Literal["first", "last"] | None = Field(None, description="Which match counts, if they differ")


class CommandTable(Table):
    command: str = Field(min_length=1, description="Run by the shell, in a new directory for each evaluation")
    outputs: dict[str, Output] = Field(min_length=1)
    templates: dict[str, str] = Field({}, description="The file to write, and its template")
    files: list[str] = Field([], description="Files copied unchanged into the directory")
    timeout: Real | None = Field(None, gt=0, le=10**8, description="Seconds for one evaluation")


# A choice between two tables is made by tag, so that errors speak of one of them only. Tags start with "<".
def _either(first: Any, second: Any, is_second: Callable[[Any], bool]) -> Any:
    choice = pydantic.Discriminator(lambda value: "<second>" if is_second(value) else "<first>")
    return Annotated[Annotated[first, pydantic.Tag("<first>")] | Annotated[second, pydantic.Tag("<second>")], choice]


_Values = Annotated[list[Number], Field(min_length=1)]
Axis: Any = _either(_Values, Range, lambda value: isinstance(value, dict | Range))
ModelTable: Any = _either(
    PythonModel,
    CommandTable,
    lambda value: (
        isinstance(value, CommandTable)
        or (
            isinstance(value, dict) and "python" not in value and bool({"command", "templates", "timeout"} & set(value))
        )
    ),
)


class Spec(Table):
    """A relia_dask study."""

    title: str = ""
    seed: Count = Field(0, ge=0, lt=2**63)
    invalid: Literal["stop", "failure", "safe"] = Field("stop", description="What a NaN or a crashed model counts as")
    parameters: dict[str, Value] = Field({}, description="Fixed numbers, usable in every formula")
    variables: dict[str, Variable] = Field(min_length=1, max_length=MAX_VARIABLES)
    correlation: Correlation | None = None
    definitions: dict[str, Formula] = Field({}, description="Named sub-formulas, in any order")
    models: dict[str, ModelTable] = Field({}, description="Python functions or commands, which give named outputs")
    limit_states: dict[str, Code] = Field(min_length=1, description="A mode fails where its value is <= 0")
    system: SystemTable | None = None
    sweep: dict[str, Axis] = Field({}, description="The full grid; each key is a parameter and becomes a dimension")
    cases: Cases | None = None
    analyses: dict[str, dict[str, Any]] = Field({}, description="Each name is a group of the store")
