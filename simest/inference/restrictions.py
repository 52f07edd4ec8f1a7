"""Linear restrictions as the pair (R, q)."""

from __future__ import annotations

from simest._utils.restrictions import read_linear
from simest._utils.typing import Array


def parse_linear(restrictions: object, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of R b = q."""
    found = read_linear(restrictions, names)
    return found.matrix, found.constants
