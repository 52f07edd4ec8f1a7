"""Text that several printouts share."""

from __future__ import annotations

from simest._utils.typing import Array

_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}
# pdflatex knows accented letters, but Greek ones only as mathematics.
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi "
_GREEK += "rho varsigma sigma tau upsilon phi chi psi omega"
_ESCAPES |= {chr(0x3B1 + i): "o" if name == "o" else f"$\\{name}$" for i, name in enumerate(_GREEK.split())}
_ESCAPES |= {
    chr(0x391 + i): f"$\\{name.title()}$" for i, name in enumerate(_GREEK.split()) if chr(0x391 + i) in "ΓΔΘΛΞΠΣΦΨΩ"
}


def latex(text: str) -> str:
    """Return LaTeX that prints `text` as it is."""
    return "".join(_ESCAPES.get(char, char) for char in text)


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
