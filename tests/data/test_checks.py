"""Data that were spoilt on their way from a file."""

import io

import numpy as np
import pandas as pd
import pytest

from simest._data.prepare import prepare
from simest.exceptions import DataWarning


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_file_that_was_split_at_its_decimal_commas_is_refused(separator):
    text = "year;rate\n2001;3,25\n2002;4,5\n2003;4,75\n".replace(";", separator)
    with pytest.raises(ValueError, match=r"split at the wrong places.*sep="):
        prepare(pd.read_csv(io.StringIO(text)))
    table = pd.read_csv(io.StringIO(text), sep=separator, decimal=",", index_col=0)
    np.testing.assert_array_equal(prepare(table).endog.ravel(), [3.25, 4.5, 4.75])


@pytest.mark.parametrize(
    ("usual", "stray"), [("Lyon", "Lyon "), ("Le Mans", "Le\xa0Mans"), ("N\xeemes", "Ni\u0302mes"), (17, "17")]
)
def test_groups_that_print_alike_are_named(usual, stray):
    with pytest.warns(DataWarning, match="taken as two groups"):
        assert prepare(np.arange(4.0), groups=[usual, usual, stray, "Paris"]).n_groups == 3
