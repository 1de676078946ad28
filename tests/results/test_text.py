import math

import numpy as np
import pytest

from relia_dask.results.report.tables import stated
from relia_dask.results.text import with_error


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.1019482, 3.5e-5, "0.10195 ± 3.5e-05"),
        (-185.612, 0.25, "-185.6 ± 0.25"),
        (0.0, 0.0, "0 ± 0"),
        (1.23456, math.inf, "1.235 ± inf"),
        (1.23456, math.nan, "1.235"),
    ],
)
def test_a_value_has_the_digits_that_its_error_calls_for(value, error, shown):
    assert with_error(value, error) == shown


def test_inputs_keep_every_digit_but_not_rows_of_zeros():
    assert stated([2.1e11, 2e4, 123456789.0, 9.82e-4, 0.0, math.inf]) == "[2.1e+11, 20000, 123456789, 0.000982, 0, inf]"
    assert stated(np.float64(2.1e11)) == "2.1e+11"
