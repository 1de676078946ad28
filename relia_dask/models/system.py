"""How the modes combine: `or` is the minimum of their limit states, and `and` the maximum."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from relia_dask._types import Array
from relia_dask.errors import StudyError, listing, suggest
from relia_dask.kernels.graph import Graph
from relia_dask.models.formula import parse

MAX_CUT_SETS = 2000


class System:
    def __init__(self, modes: Sequence[str], failure: str) -> None:
        self.modes = tuple(modes)
        graph = Graph()
        leaves = {name: graph.symbol(name) for name in self.modes}

        def lookup(name: str) -> int:
            if name not in leaves:
                raise StudyError(f"{name!r} is not a limit state. {suggest(name, [*leaves, 'series', 'parallel'])}")
            return leaves[name]

        whole = {"series": "or", "parallel": "and"}.get(failure.strip().lower())
        self._root = graph.fold(whole, list(leaves.values())) if whole else parse(failure, graph, lookup)
        self._gates = [(node, *graph.nodes[node]) for node in graph.reach([self._root]) if node >= len(leaves)]
        if any(op not in ("and", "or") for _, op, _ in self._gates):
            raise StudyError('takes "series", "parallel", or limit states joined by and, or and brackets')
        if unused := set(self.modes) - graph.names([self._root]):
            raise StudyError(f"leaves out {listing(sorted(unused))}; use every limit state, or remove it")

    def combine(self, values: Array) -> Array:
        """g, from the modes along the first axis. A NaN in any mode gives NaN."""
        found = dict(enumerate(values))
        for node, op, (a, b) in self._gates:
            found[node] = (np.minimum if op == "or" else np.maximum)(found[a], found[b])
        return np.asarray(found[self._root])

    def node(self, graph: Graph, modes: Sequence[int]) -> int:
        """g as a node of the graph that holds the modes."""
        found = dict(enumerate(modes))
        for node, op, (a, b) in self._gates:
            found[node] = graph.apply("min" if op == "or" else "max", found[a], found[b])
        return found[self._root]

    def cut_sets(self) -> list[tuple[int, ...]]:
        """The smallest sets of modes whose joint failure fails the system; a StudyError if there are too many."""
        return self._cut_sets

    @cached_property
    def _cut_sets(self) -> list[tuple[int, ...]]:
        found = {index: [frozenset([index])] for index in range(len(self.modes))}
        for node, op, (a, b) in self._gates:
            if op == "and" and len(found[a]) * len(found[b]) > MAX_CUT_SETS:
                raise StudyError(f"the system has over {MAX_CUT_SETS} cut sets; use auto, subset or monte_carlo")
            sets = found[a] + found[b] if op == "or" else [x | y for x, y in itertools.product(found[a], found[b])]
            found[node] = []
            for cut in sorted(set(sets), key=len):
                if len(cut) == 1 or not any(smaller <= cut for smaller in found[node]):
                    found[node].append(cut)
        return sorted(tuple(sorted(cut)) for cut in found[self._root])
