"""Expressions as a graph in which equal parts are one node. A node is its index, and follows its arguments."""

import math
from collections.abc import Iterable, Mapping, Sequence


class Graph:
    def __init__(self) -> None:
        self.nodes: list[tuple[str, tuple[int, ...]]] = []
        self.numbers: dict[int, float] = {}
        self.symbols: dict[int, str] = {}
        self._known: dict[object, int] = {}

    def _node(self, key: object, op: str, arguments: tuple[int, ...] = ()) -> int:
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append((op, arguments))
        return self._known[key]

    def number(self, value: float) -> int:
        node = self._node(("number", float(value).hex()), "number")
        self.numbers[node] = float(value)
        return node

    def symbol(self, name: str) -> int:
        node = self._node(("symbol", name), "symbol")
        self.symbols[node] = name
        return node

    def apply(self, op: str, *arguments: int) -> int:
        if op == "neg" and arguments[0] in self.numbers:
            return self.number(-self.numbers[arguments[0]])
        if op == "pow" and arguments[1] in self.numbers:
            base, exponent = arguments[0], self.numbers[arguments[1]]
            if exponent == 0.5:
                return self.apply("sqrt", base)
            if math.isfinite(exponent) and exponent.is_integer() and 1 <= abs(exponent) <= 16:
                power = self._power(base, int(abs(exponent)))
                return power if exponent > 0 else self.apply("div", self.number(1), power)
        return self._node((op, arguments), op, arguments)

    def _power(self, base: int, exponent: int) -> int:
        if exponent == 1:
            return base
        return self.apply("mul", self._power(base, exponent // 2), self._power(base, exponent - exponent // 2))

    def fold(self, op: str, arguments: Sequence[int]) -> int:
        node = arguments[0]
        for argument in arguments[1:]:
            node = self.apply(op, node, argument)
        return node

    def reach(self, outputs: Iterable[int], stop: Iterable[int] = ()) -> list[int]:
        """The nodes that the outputs need, arguments first, looking no deeper than those in `stop`."""
        seen, leaves = set(outputs), set(stop)
        todo = list(seen)
        while todo:
            node = todo.pop()
            if node not in leaves:
                new = set(self.nodes[node][1]) - seen
                seen |= new
                todo += new
        return sorted(seen)

    def names(self, outputs: Iterable[int]) -> set[str]:
        return {self.symbols[node] for node in self.reach(outputs) if node in self.symbols}

    def dependents(self, outputs: Iterable[int], sources: Iterable[int]) -> set[int]:
        """The sources, and every node under the outputs that depends on one."""
        found = set(sources)
        for node in self.reach(outputs, found):
            if not found.isdisjoint(self.nodes[node][1]):
                found.add(node)
        return found

    def frontier(self, outputs: Sequence[int], inside: set[int], given: Iterable[int] = ()) -> list[int]:
        """The nodes outside a set from which, with those `given`, the outputs can be had by operations inside it."""
        needed = self.reach(outputs, [*given, *(node for node in self.reach(outputs) if node not in inside)])
        return [node for node in needed if node not in inside]

    def substitute(self, output: int, replacements: Mapping[int, int]) -> int:
        new = dict(replacements)
        for node in self.reach([output], replacements):
            op, arguments = self.nodes[node]
            if node not in new and any(argument in new for argument in arguments):
                new[node] = self.apply(op, *(new.get(argument, argument) for argument in arguments))
        return new.get(output, output)

    def copy(self) -> "Graph":
        other = Graph()
        other.nodes, other._known = list(self.nodes), dict(self._known)
        other.numbers, other.symbols = dict(self.numbers), dict(self.symbols)
        return other
