"""Text that several printouts share."""

from __future__ import annotations

from simest._utils.typing import Array

# The attribute that keeps a notebook from reading the text between two dollar signs as mathematics.
AS_TEXT = 'class="tex2jax_ignore mathjax_ignore"'


def one_line(text: str) -> str:
    """Turn line breaks and tabs into spaces."""
    return " ".join(text.splitlines()).replace("\t", " ")


def combination(weights: Array, names: list[str]) -> str:
    """Write a linear combination, such as ``a - 2 b``."""
    terms = []
    for weight, name in zip(weights, names, strict=True):
        if weight == 0:
            continue
        sign = "-" if weight < 0 else "+"
        factor = "" if abs(weight) == 1 else f"{abs(weight):g} "
        terms.append(f"{sign} {factor}{name}")
    return " ".join(terms).removeprefix("+ ")
