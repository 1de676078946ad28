"""The formula language: text to nodes of an expression graph. Nothing in a formula reaches Python."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

from relia_dask.errors import StudyError, suggest
from relia_dask.kernels.graph import Graph

MAX_LENGTH = 200_000
MAX_NESTING = 100

_ONE_ARGUMENT = "abs sqrt exp log ln log10 sin cos tan asin acos atan sinh cosh tanh floor ceil sign erf"
FUNCTIONS = dict.fromkeys(_ONE_ARGUMENT.split(), 1) | {"atan2": 2, "where": 3, "min": 0, "max": 0}
RESERVED = ("pi", "π", "and", "or", "not")

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_RAISED}¼-¾⅐-⅞][^\W{_RAISED}¼-¾⅐-⅞]*")
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\u2060\ufeff]+)
    | (?P<number>(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eE][-+−–]?[0-9]+)?)
    | (?P<raised>[⁻⁺]?[{_RAISED}]+)
    | (?P<name>{NAME.pattern})
    | (?P<symbol>\*\*|\.[*/^]|[<>=!~]=|[-+*/^(),<>−–‐‑×·⋅∙∗÷∕≤≥≠])""",
    re.VERBOSE,
)
_SPELLINGS = (
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys(["×", "·", "⋅", "∙", "∗", ".*"], "*")
    | dict.fromkeys(["÷", "∕", "./"], "/")
    | {"**": "^", ".^": "^", "≤": "<=", "≥": ">=", "≠": "!=", "~=": "!="}
)
_HINTS = (
    dict.fromkeys("“”‘’„", "curly quotes come from a word processor; delete them")
    | dict.fromkeys("[]{}", "use round brackets")
    | {"=": "write only the right-hand side, or == to compare", "&": "write 'and'", "|": "write 'or', or abs(...)"}
    | {"%": "write a percentage as a fraction", ";": "separate arguments with commas", "√": "write sqrt(...)"}
)
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_BINARY = {
    "or": (_OR, "or"),
    "and": (_AND, "and"),
    "+": (_SUM, "add"),
    "-": (_SUM, "sub"),
    "*": (_PRODUCT, "mul"),
    "/": (_PRODUCT, "div"),
    "^": (_POWER, "pow"),
}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_DECIMAL_COMMA = "a decimal comma? Write decimals with a point, as in 0.5"


class Token(NamedTuple):
    kind: str
    text: str
    at: int


def _error(text: str, at: int, reason: str) -> StudyError:
    start = max(at - 30, 0)
    shown = ("…" if start else "") + text[start : at + 30] + ("…" if at + 30 < len(text) else "")
    return StudyError(f"{reason} (at character {at + 1} of {shown!r})")


def tokenize(text: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise StudyError(f"the formula is longer than {MAX_LENGTH:,} characters; split it into [definitions]")
    tokens, at = [], 0
    while at < len(text):
        match = _TOKEN.match(text, at)
        if not match:
            hint = _HINTS.get(text[at], "a formula has only numbers, names, operators and functions")
            raise _error(text, at, f"{text[at]!r} is not allowed: {hint}")
        kind, word = match.lastgroup or "", match.group()
        if kind == "raised":
            tokens += [Token("symbol", "^", at), Token("raised", word.translate(_SUPERSCRIPTS), at)]
        elif kind == "symbol" or word in ("and", "or", "not"):
            tokens.append(Token("symbol", _SPELLINGS.get(word, word), at))
        elif kind != "space":
            tokens.append(Token(kind, re.sub("[−–]", "-", word), at))
        at = match.end()
    return [*tokens, Token("end", "", len(text))]


def names_in(text: str) -> list[str]:
    """The names that a formula uses, other than functions and pi."""
    tokens = tokenize(text)
    pairs = zip(tokens, tokens[1:], strict=False)  # noqa: RUF007
    found = (t.text for t, after in pairs if t.kind == "name" and after.text != "(" and t.text not in RESERVED)
    return list(dict.fromkeys(found))


def is_condition(graph: Graph, node: int) -> bool:
    op, arguments = graph.nodes[node]
    while op == "where" and graph.nodes[arguments[1]][0] in ("lt", "le", "eq", "not", "and", "or"):
        op, arguments = graph.nodes[arguments[2]]
    return op in ("lt", "le", "eq", "not", "and", "or")


def parse(text: str, graph: Graph, lookup: Callable[[str], int]) -> int:
    """Adds a formula to the graph. `lookup` gives a name's node, or raises StudyError."""
    parser = _Parser(text, graph, lookup)
    node = parser.expression(0)
    parser.expect("")
    return node


class _Parser:
    """Precedence climbing. Only nesting recurses, so a sum may have any number of terms."""

    def __init__(self, text: str, graph: Graph, lookup: Callable[[str], int]) -> None:
        self.text, self.graph, self.lookup = text, graph, lookup
        self.tokens, self.position, self.depth, self.brackets = tokenize(text), 0, 0, 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, wanted: str) -> None:
        token, before = self.next, self.tokens[self.position - 1]
        if token.text == wanted:
            self.position += 1
            return
        if token.text == ",":
            reason = (
                _DECIMAL_COMMA if self._is_decimal_comma(self.position) else "a comma outside a function's brackets"
            )
        elif token.kind == "end":
            reason = "a bracket is not closed"
        elif token.text == ")":
            reason = "this bracket closes none"
        else:
            reason = f"an operator is missing; for a product write {before.text}*{token.text}"
        raise _error(self.text, token.at, reason)

    def _is_decimal_comma(self, position: int) -> bool:
        at = self.tokens[position].at
        return self.tokens[position - 1].kind == "number" and bool(re.fullmatch(r"\d,\d", self.text[at - 1 : at + 2]))

    def expression(self, weakest: int) -> int:
        self.depth += 1
        if max(self.brackets, self.depth // 3) > MAX_NESTING:
            reason = f"nested more than {MAX_NESTING} deep; name the inner parts in [definitions]"
            raise _error(self.text, self.tokens[self.position - 1].at, reason)
        node = self._prefix()
        while self.next.kind == "symbol":
            if self.next.text in _COMPARISONS and weakest <= _COMPARE:
                node = self._comparisons(node)
                continue
            strength, op = _BINARY.get(self.next.text, (-1, ""))
            if strength < weakest:
                break
            self.take()
            node = self.graph.apply(op, node, self.expression(_SIGN if op == "pow" else strength + 1))
        self.depth -= 1
        return node

    def _comparisons(self, left: int) -> int:
        """a < b < c means a < b and b < c."""
        links = []
        while self.next.text in _COMPARISONS:
            symbol, right = self.take().text, self.expression(_SUM)
            op = {"<": "lt", ">": "lt", "<=": "le", ">=": "le"}.get(symbol, "eq")
            link = self.graph.apply(op, *((right, left) if ">" in symbol else (left, right)))
            links.append(self.graph.apply("not", link) if symbol == "!=" else link)
            left = right
        return self.graph.fold("and", links)

    def _prefix(self) -> int:
        token = self.take()
        if token.kind in ("number", "raised"):
            if math.isinf(float(token.text)):
                raise _error(self.text, token.at, "this number is beyond floating point")
            return self.graph.number(float(token.text))
        if token.kind == "name":
            if self.next.text == "(":
                return self._call(token)
            return self.graph.number(math.pi) if token.text in ("pi", "π") else self.lookup(token.text)
        if token.text in ("-", "+", "not"):
            operand = self.expression(_NOT if token.text == "not" else _SIGN)
            return operand if token.text == "+" else self.graph.apply("neg" if token.text == "-" else "not", operand)
        if token.text == "(":
            self.brackets += 1
            node = self.expression(0)
            self.expect(")")
            self.brackets -= 1
            return node
        found = f"{token.text!r} stands" if token.text else "the formula ends"
        raise _error(self.text, token.at, f"{found} where a number or a name should be")

    def _call(self, token: Token) -> int:
        name = token.text
        if name not in FUNCTIONS:
            hint = f"{suggest(name, FUNCTIONS)} For a product write {name}*(...)"
            raise _error(self.text, token.at, f"unknown function {name!r}. {hint}")
        self.take()
        self.brackets += 1
        arguments, commas = [self.expression(0)], []
        while self.next.text == ",":
            commas.append(self.position)
            self.take()
            arguments.append(self.expression(0))
        self.expect(")")
        self.brackets -= 1
        wanted, suspect = FUNCTIONS[name], [self.tokens[c].at for c in commas if self._is_decimal_comma(c)]
        if wanted and len(arguments) != wanted:
            reason = f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(arguments)}"
            raise _error(self.text, token.at, f"{reason}: {_DECIMAL_COMMA}" if suspect else reason)
        if not wanted and suspect and any(self.text[self.tokens[c].at + 1].isspace() for c in commas):
            raise _error(self.text, suspect[0], f"{_DECIMAL_COMMA}; or put a space after a comma between arguments")
        if not wanted:
            return self.graph.fold(name, arguments)
        return self.graph.apply("log" if name == "ln" else name, *arguments)
