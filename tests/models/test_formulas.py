"""The compiled formula against NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from support import normal

import relia_dask as rd
from relia_dask.kernels.graph import Graph
from relia_dask.kernels.program import Program
from relia_dask.models.formula import parse

seeded = settings(max_examples=400, derandomize=True, deadline=None, database=None)
X = np.random.default_rng(1).normal(0, 2, (2, 300))
K = 0.75
ONE = {name: getattr(np, name) for name in "abs sqrt exp log log10 sin cos tan sinh cosh tanh floor ceil sign".split()}  # noqa: SIM905
ONE |= {"ln": np.log, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "erf": special.erf, "-": np.negative}


def compiled(text, x=X):
    graph = Graph()
    inputs = {name: graph.symbol(name) for name in "xy"}

    def lookup(name):
        if name not in ("x", "y", "k"):
            raise rd.StudyError(f"unknown {name}")
        return graph.symbol(name)

    return Program(graph, [parse(text, graph, lookup)], list(inputs.values()))(x, {"k": K})[0]


def unless_nan(function):
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, function(a, b))


# Operations that round alike everywhere, so that any nesting of them must match exactly.
EXACT = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / {})": np.divide,
    "({} < {})": unless_nan(np.less),
    "({} >= {})": unless_nan(np.greater_equal),
    "({} != {})": unless_nan(np.not_equal),
    "(min({}, {}) + 0)": lambda a, b: np.minimum(a, b) + 0,
    "(max({}, {}) + 0)": lambda a, b: np.maximum(a, b) + 0,
    "where({} > 0, {}, {})": lambda a, b, c: np.where(np.isnan(a), np.nan, np.where(a > 0, b, c)),
    "({})^2": np.square,
    **{f"({name}({{}}))": ONE[name] for name in ("abs", "sqrt", "floor", "ceil", "-")},
}


def combined(children):
    def build(form, parts):
        texts, values = zip(*parts[: form.count("{}")], strict=True)
        with np.errstate(all="ignore"):
            return form.format(*texts), EXACT[form](*values)

    return st.builds(build, st.sampled_from(list(EXACT)), st.tuples(children, children, children))


leaves = st.sampled_from([("x", X[0]), ("y", X[1]), ("k", np.float64(K)), ("pi", np.float64(np.pi))])
leaves |= st.floats(0, 100).map(lambda value: (repr(value), np.float64(value)))


@seeded
@given(st.recursive(leaves, combined, max_leaves=40))
def test_generated_formulas_equal_numpy(formula):
    text, right = formula
    np.testing.assert_array_equal(compiled(text), np.broadcast_to(right, 300), err_msg=text)


@seeded
@given(
    st.lists(st.sampled_from([*"xyk()+-*/^,.<=12e ²", "sin", "min", "where", " and ", "not "]) | st.text(max_size=2))
)
def test_any_text_gives_values_or_a_study_error(pieces):
    try:
        found = compiled("".join(pieces))
    except rd.StudyError as error:
        assert error.reason
    else:
        assert found.shape == (300,)


@pytest.mark.parametrize("name", ONE)
def test_functions_of_variables_and_of_parameters(name):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(f"{name}(x) * {name}(k)"), ONE[name](X[0]) * ONE[name](K), rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("-x^2", lambda x, y: -(x**2)),
        ("2^3^k + x**-3", lambda x, y: 2**3**K + x**-3),
        ("x^y + x^0.5 + x^7", lambda x, y: x**y + x**0.5 + x**7),
        ("x/y/k - y - 1", lambda x, y: x / y / K - y - 1),
        ("atan2(y, x)", lambda x, y: np.arctan2(y, x)),
        ("min(x, y, k) + max(x)", lambda x, y: np.minimum(np.minimum(x, y), K) + x),
        ("0 < x < 1 or not y > 0 and x == x", lambda x, y: ((x > 0) & (x < 1)) | (y <= 0)),
        ("x² × y − x.^3 ./ 2\u00a0· k", lambda x, y: x**2 * y - x**3 / 2 * K),
        (" + ".join(f"{n}*x" for n in range(1000)), lambda x, y: 499_500 * x),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)
def test_precedence_and_spellings(text, right):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(text), right(*X), rtol=1e-12)


@pytest.mark.parametrize(
    "text", ["min(1, N)", "min(N, 1)", "max(1, N)", "max(N, 1)", "where(N > 0, 1, 2)", "N^0", "1^N"]
)
def test_a_nan_is_never_lost(text):
    assert np.isnan(compiled(text.replace("N", "sqrt(-1 - x^2)"))).all()


def test_a_branch_not_taken_may_be_nan():
    np.testing.assert_array_equal(compiled("where(x > 0, sqrt(x), 0)"), np.sqrt(np.maximum(X[0], 0)))


@pytest.mark.parametrize("text", ["x > 1", "not x", "x > 1 and x < 2", "__import__('os')", "x.real"])
def test_a_verdict_or_python_is_no_limit_state(text):
    with pytest.raises(rd.StudyError):
        rd.Study(variables={"x": normal()}, limit_states={"g": text})
