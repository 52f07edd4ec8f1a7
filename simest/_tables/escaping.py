"""Users' text as LaTeX that pdflatex prints, with no package."""

from __future__ import annotations

import re
import unicodedata

from simest._tables.cells import Verbatim
from simest._utils.text import one_line

_TEXT = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# pdflatex knows accented letters, but Greek ones and symbols only as mathematics.
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi "
_GREEK += "rho varsigma sigma tau upsilon phi chi psi omega"
_LETTERS = {chr(0x3B1 + i): name for i, name in enumerate(_GREEK.split())}
_SYMBOLS = """ϕ phi ϵ epsilon ϑ vartheta ϱ varrho ϖ varpi ϰ kappa ℓ ell ≥ geq ≤ leq ⩾ geq ⩽ leq ≠ neq ≈ approx ≡ equiv
∼ sim ∞ infty √ surd ∂ partial ∑ Sigma ∏ Pi ∆ Delta ∇ nabla ∈ in ⋅ cdot ∗ ast ∣ mid ⊗ otimes ∝ propto ⇒ Rightarrow"""
_MATH = {letter: "o" if name == "o" else f"\\{name}" for letter, name in _LETTERS.items()}
_MATH |= {letter.upper(): f"\\{name.title()}" for letter, name in _LETTERS.items() if letter in "γδθλξπσυφψω"}
_MATH |= {symbol: f"\\{name}" for symbol, name in re.findall(r"(\S) (\w+)", _SYMBOLS)}
_MATH |= {"\N{MINUS SIGN}": "-", "\N{PRIME}": "'", "\N{DOUBLE PRIME}": "''"}
# The other Greek capitals look like Latin ones.
_TEXT |= dict(zip("αβεζηικμνορτχ".upper(), "ABEZHIKMNOPTX", strict=True))
_ACCENTS = dict(zip("\u0302\u0303\u0304\u0305\u0307\u0308", ["hat", "tilde", "bar", "bar", "dot", "ddot"], strict=True))
_SCRIPTS = {"<sub>": "_", "<super>": "^"}
_CHARACTER = re.compile(f"(.)([{''.join(_ACCENTS)}]*)")


def latex(text: str) -> str:
    """Return LaTeX that prints `text` as it is."""
    if isinstance(text, Verbatim):
        return text
    parts = _CHARACTER.findall(unicodedata.normalize("NFC", one_line(text)))
    written = "".join(_accented(char, marks) if marks else _character(char) for char, marks in parts)
    # Two hyphens would become a dash.
    return re.sub("-(?=-)", "-{}", written)


def _character(char: str) -> str:
    if char in _TEXT:
        return _TEXT[char]
    if char in _MATH:
        return f"${_MATH[char]}$"
    kind = unicodedata.decomposition(char).partition(" ")[0]
    if kind in _SCRIPTS:
        return f"${_SCRIPTS[kind]}{{{_math(unicodedata.normalize('NFKC', char))}}}$"
    if kind.startswith("<"):
        return latex(unicodedata.normalize("NFKC", char).replace("\N{FRACTION SLASH}", "/"))
    base, *marks = list(unicodedata.normalize("NFD", char))
    if marks and not "\xc0" <= char <= "\u017f" and set(marks) <= set(_ACCENTS):
        return _accented(base, "".join(marks))
    return char


def _math(char: str) -> str:
    if char.isascii() and char.isalnum():
        return char
    return _MATH.get(char) or rf"\mbox{{{latex(char)}}}"


def _accented(char: str, marks: str) -> str:
    written = _math(char)
    for mark in marks:
        written = f"\\{_ACCENTS[mark]}{{{written}}}"
    return f"${written}$"
