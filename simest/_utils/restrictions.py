"""The one reader of linear restrictions on named coefficients, for hypotheses and for constraints."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simest._utils.aliases import alias, resolve, resolve_keys
from simest._utils.text import combination
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_finite, check_names, check_number, listing

# Two-character signs come first, so that "<=" is not read as "<" and "=".
_SEPARATORS = ("<=", ">=", "==", "=", "<", ">", ",")


@dataclass(frozen=True)
class LinearRestrictions:
    """Rows of ``matrix @ b`` set against `constants`.

    Each of `relations` is "=", "<=" or ">=", and each of `labels` is its row in words.
    """

    matrix: Array
    constants: Array
    relations: list[str]
    labels: list[str]


def read_linear(
    restrictions: object, names: Sequence[str], what: str = "The hypothesis", *, inequalities: bool = False
) -> LinearRestrictions:
    """Read restrictions on the coefficients `names`. Messages call them `what`.

    They may be text such as ``"a + b = 1, c = 0"``, a list of such texts, a mapping from names to values, a
    matrix R for R b = 0, or a pair (R, q). The columns of a DataFrame are matched by name.

    With `inequalities`, text may hold <= and >=, and every clause must state its relation. Without, a bare
    expression is set to zero, as in statsmodels.
    """
    names = list(names)
    if len(set(names)) < len(names):
        raise ValueError(f"The coefficients repeat a name: {listing(names)}. Rename them.")
    if (
        hasattr(restrictions, "coefs")
        and hasattr(restrictions, "constants")
        and hasattr(restrictions, "variable_names")
    ):
        # patsy's LinearConstraint
        restrictions = (pd.DataFrame(restrictions.coefs, columns=restrictions.variable_names), restrictions.constants)
    if isinstance(restrictions, Mapping | pd.Series):
        return _from_mapping(restrictions, names, what)
    if isinstance(restrictions, str):
        return _from_text(restrictions, names, what, inequalities)
    if isinstance(restrictions, list | tuple) and restrictions and all(isinstance(part, str) for part in restrictions):
        return _from_text(", ".join(restrictions), names, what, inequalities)
    if isinstance(restrictions, tuple) and len(restrictions) == 2 and np.ndim(restrictions[0]) > 0:
        return _from_matrix(restrictions[0], restrictions[1], names, what)
    return _from_matrix(restrictions, 0.0, names, what)


def _equalities(matrix: Array, constants: Array, names: list[str]) -> LinearRestrictions:
    labels = [f"{combination(row, names)} = {value:.10g}" for row, value in zip(matrix, constants, strict=True)]
    return LinearRestrictions(matrix, constants, ["="] * len(matrix), labels)


def _from_mapping(values: Mapping[object, object] | pd.Series, names: list[str], what: str) -> LinearRestrictions:
    stated = resolve_keys({str(name): value for name, value in values.items()}, names, what)
    check_names(stated, names, what)
    if not stated:
        raise ValueError(f"{what} holds no restriction.")
    matrix = np.eye(len(names))[[names.index(name) for name in stated]]
    constants = np.array([check_number(value, f"The value of {name!r}") for name, value in stated.items()])
    return _equalities(matrix, constants, names)


def _from_matrix(matrix: object, constants: object, names: list[str], what: str) -> LinearRestrictions:
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    # A frame that was built from an array has no labels to match.
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        columns = [resolve(str(column), names) for column in matrix.columns]
        check_names(columns, names, what)
        matrix = matrix.set_axis(columns, axis=1).reindex(columns=names, fill_value=0)
    matrix = np.atleast_2d(as_floats(matrix, what))
    constants = as_floats(constants, what).ravel()
    if matrix.shape[1:] != (len(names),) or len(constants) not in (1, len(matrix)):
        raise ValueError(
            f"{what} is not a linear restriction R b = q: R needs a column for each of the {len(names)} "
            f"coefficients and q a value for each row of R, but their shapes are {matrix.shape} and {constants.shape}."
        )
    constants = np.resize(constants, len(matrix))
    check_finite(np.column_stack([matrix, constants]), what)
    if not len(matrix):
        raise ValueError(f"{what} holds no restriction.")
    if not matrix.any(axis=1).all():
        raise ValueError(f"{what} is not a linear restriction: a row of R is zero, and involves no coefficient.")
    return _equalities(matrix, constants, names)


@dataclass
class _Clause:
    """Expressions with the signs between them, as in ``0 <= a <= 1``."""

    sides: list[str]
    signs: list[str]


def _clauses(text: str, names: list[str]) -> list[_Clause]:
    """Split at commas and relations, except inside a name such as ``I(x > 0)[T.True]``."""
    tokens = sorted(names, key=len, reverse=True) + list(_SEPARATORS)
    clauses = [_Clause([], [])]
    start = 0
    for match in re.finditer("|".join(map(re.escape, tokens)), text):
        if match[0] not in _SEPARATORS:
            continue
        clauses[-1].sides.append(text[start : match.start()].strip())
        start = match.end()
        if match[0] == ",":
            clauses.append(_Clause([], []))
        else:
            clauses[-1].signs.append(match[0])
    clauses[-1].sides.append(text[start:].strip())
    return clauses


def _from_text(text: str, names: list[str], what: str, inequalities: bool) -> LinearRestrictions:
    import patsy

    if not text.strip():
        raise ValueError(f"{what} holds no restriction.")
    aliases = [alias(name) for name in names if resolve(alias(name), names) == name != alias(name)]
    clauses = _clauses(text, names + aliases)
    equations = ", ".join(" = ".join(clause.sides) for clause in clauses)
    try:
        parsed = patsy.DesignInfo(names + aliases).linear_constraint(equations)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"{text!r} is not a linear restriction on {listing(names)} ({str(error).splitlines()[0]}). "
            "Give a nonlinear one as a function."
        ) from None
    check_finite(np.column_stack([parsed.coefs, parsed.constants]), what)

    relations = []
    labels = []
    for clause in clauses:
        if not clause.signs:
            if inequalities:
                raise ValueError(f"{what} {clause.sides[0]!r} needs =, <= or >=.")
            relations.append("=")
            labels.append(f"{clause.sides[0]} = 0")
        for sign, (left, right) in zip(clause.signs, itertools.pairwise(clause.sides), strict=True):
            relations.append("=" if sign[0] == "=" else f"{sign[0]}=")
            labels.append(f"{left} {sign} {right}")
    if not inequalities and set(relations) != {"="}:
        raise ValueError(f"{text!r} is not a linear restriction that can be tested: write it with =, not < or >.")
    matrix = parsed.coefs[:, : len(names)].copy()
    for short, column in zip(aliases, parsed.coefs.T[len(names) :], strict=True):
        matrix[:, names.index(resolve(short, names))] += column
    return LinearRestrictions(matrix, parsed.constants.ravel(), relations, labels)
