"""Type aliases shared by the package."""

import os
from collections.abc import Hashable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Labelled: TypeAlias = pd.Series | pd.DataFrame


class ForeignFrame(Protocol):
    """A frame or labelled array of another library, such as polars, Arrow or xarray."""

    def to_pandas(self) -> Any: ...


# Rows of numbers as a user may give them, or return them from a function.
Data: TypeAlias = ArrayLike | Labelled | ForeignFrame | Mapping[Any, Any]
# A table with named columns.
Table: TypeAlias = pd.DataFrame | ForeignFrame | Mapping[str, Any]
# A label for each row, or the name of the column or index level that holds them.
RowLabels: TypeAlias = ArrayLike | pd.Series | pd.Index | ForeignFrame | Hashable
Seed: TypeAlias = int | np.integer | np.random.Generator | None
FilePath: TypeAlias = str | os.PathLike[str]
