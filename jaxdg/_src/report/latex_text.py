"""Writes users' text in LaTeX."""

import unicodedata
import warnings

from jaxdg._src.base.text import printable

_GREEK = """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho
varsigma sigma tau upsilon varphi chi psi omega"""
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_SYMBOLS = {
    **{chr(ord("α") + k): name for k, name in enumerate(_GREEK.split())},
    **{chr(ord("Α") + k): name for k, name in enumerate(_CAPITALS.split()) if name != "-"},
    **{"ϵ": "epsilon", "ϑ": "vartheta", "ϕ": "phi", "ℓ": "ell", "∞": "infty", "√": "surd"},
    **{"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "−": "-"},
}
_ESCAPES = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break it would open an optional argument,
    "*": "{*}",  # and this would star it.
}
_ESCAPES |= {c: rf"$\mathrm{{{x}}}$" if len(x) == 1 else f"$\\{x}$" for c, x in _SYMBOLS.items()}
_LAST_LATIN = "ſ"  # pdfLaTeX reads the accented letters up to here, and common punctuation.
_NEEDING_T1 = "«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ"  # But its default font encoding lacks these.
_PUNCTUATION = "–—‘’“”…"


def escaped(name: object) -> str:
    """Returns a name as text that LaTeX prints as it is, with Greek letters as mathematics."""
    return "".join(_ESCAPES.get(c, c) for c in unicodedata.normalize("NFC", printable(name)))


def warn_of_unknown_letters(text: str) -> None:
    """Warns the caller of a public function if pdfLaTeX alone cannot set some text."""
    beyond = {c for c in text if c > _LAST_LATIN or c in _NEEDING_T1}
    if unknown := sorted(beyond - set(_PUNCTUATION)):
        warnings.warn(
            f"pdflatex needs a package for {unknown[0]!r} in the table's names: or use xelatex",
            stacklevel=3,
        )
