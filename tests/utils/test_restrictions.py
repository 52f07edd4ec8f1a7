import numpy as np
import pandas as pd
import patsy
import pytest

from simest._utils.restrictions import read_linear

NAMES = ["a", "I(x >= 0)[T.True]", "b[1,2]"]


@pytest.mark.parametrize(
    "form",
    [
        "a = 1, b[1,2] = 0",
        "(a == 1), (b[1,2])",
        ["a = 1", "b[1,2]"],
        {"a": 1, "b[1,2]": 0},
        pd.Series({"a": 1, "b[1,2]": 0}),
        ([[1, 0, 0], [0, 0, 1]], [1, 0]),
        (pd.DataFrame([[1, 0, 0], [0, 0, 1]]), [1, 0]),
        (pd.DataFrame({"b[1,2]": [0, 1], "a": [1, 0]}), [1, 0]),
        patsy.DesignInfo(NAMES[::-1]).linear_constraint("a = 1, b[1,2] = 0"),
    ],
)
def test_every_form_gives_the_same_rows(form):
    found = read_linear(form, NAMES)
    assert found.matrix.tolist() == [[1, 0, 0], [0, 0, 1]]
    assert found.constants.tolist() == [1, 0]
    assert found.relations == ["=", "="]


def test_signs_and_commas_inside_names_are_not_split():
    found = read_linear("0 < I(x >= 0)[T.True] <= 2 * a, b[1,2] >= 3", NAMES, inequalities=True)
    assert found.matrix.tolist() == [[0, -1, 0], [-2, 1, 0], [0, 0, 1]]
    assert found.constants.tolist() == [0, 0, 3]
    assert found.relations == ["<=", "<=", ">="]
    assert found.labels == ["0 < I(x >= 0)[T.True]", "I(x >= 0)[T.True] <= 2 * a", "b[1,2] >= 3"]


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        ("a <= 1", {}, "write it with ="),
        ("a", {"inequalities": True}, "needs =, <= or >="),
        ("a * a = 1", {}, "as a function"),
        (pd.DataFrame({"p": [1], "q": [0], "r": [0]}), {}, "valid names"),
        (np.zeros(3), {}, "involves no coefficient"),
        ([1, np.nan, 0], {}, "NaN"),
    ],
)
def test_bad_input(form, options, message):
    with pytest.raises(ValueError, match=message):
        read_linear(form, NAMES, **options)
