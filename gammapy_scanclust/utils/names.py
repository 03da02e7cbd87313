"""A name as LaTeX, DS9 and Matplotlib must be given it, so that each shows the same text."""

import re
import unicodedata

# A longer name would push the axes out of a figure.
LONGEST_IN_PLOT = 80
# Names are pasted from papers, which use several dashes for the sign of a declination.
MINUS = "\N{MINUS SIGN}"
ASCII_LOOKALIKES = {
    MINUS: "-",
    "\N{HYPHEN}": "-",
    "\N{NON-BREAKING HYPHEN}": "-",
    "\N{FIGURE DASH}": "-",
    "\N{EN DASH}": "-",
    "\N{EM DASH}": "-",
    "\N{LEFT SINGLE QUOTATION MARK}": "'",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{LEFT DOUBLE QUOTATION MARK}": '"',
    "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
    "\N{ASTERISK OPERATOR}": "*",
    "\N{STAR OPERATOR}": "*",
}
# Each of these works in LaTeX's default fonts, with no package.
LATEX_SYMBOLS = {character: "\\" + character for character in "&%#_{}"} | {
    "$": r"$\$$",  # The dollar of text is in a font that a small installation lacks.
    "\\": r"$\backslash$",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    MINUS: "$-$",
    "\N{EN DASH}": r"\textendash{}",
    "\N{EM DASH}": r"\textemdash{}",
    "\N{DEGREE SIGN}": r"$^\circ$",
    "\N{PRIME}": "$'$",
    "\N{DOUBLE PRIME}": "$''$",
    "\N{PLUS-MINUS SIGN}": r"$\pm$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MIDDLE DOT}": r"$\cdot$",
    "\N{SUN}": r"$\odot$",
    "\N{SUPERSCRIPT ONE}": "$^1$",
    "\N{SUPERSCRIPT TWO}": "$^2$",
    "\N{SUPERSCRIPT THREE}": "$^3$",
    "\N{GREEK SMALL LETTER FINAL SIGMA}": r"$\varsigma$",
    "\N{GREEK SMALL LETTER OMICRON}": "$o$",
    "\N{LATIN SMALL LETTER DOTLESS I}": r"{\i}",
    "ß": r"{\ss}",
    "æ": r"{\ae}",
    "Æ": r"{\AE}",
    "œ": r"{\oe}",
    "Œ": r"{\OE}",
    "ø": r"{\o}",
    "Ø": r"{\O}",
    "ł": r"{\l}",
    "Ł": r"{\L}",
}
LATEX_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}
# LaTeX has no command for a Greek capital that looks like a Latin one.
LATIN_CAPITALS = {"ALPHA": "A", "BETA": "B", "EPSILON": "E", "ZETA": "Z", "ETA": "H", "IOTA": "I"}
LATIN_CAPITALS |= {"KAPPA": "K", "MU": "M", "NU": "N", "OMICRON": "O", "RHO": "P", "TAU": "T"}
LATIN_CAPITALS |= {"CHI": "X"}


def one_line(name: str) -> str:
    """The name with single spaces for all white space, and without invisible characters."""
    words = unicodedata.normalize("NFC", str(name)).split()
    return "".join(character for character in " ".join(words) if character.isprintable())


def _code_point(character: str) -> str:
    """What stands for a character that cannot be shown, so that two names stay different."""
    return f"[U+{ord(character):04X}]"


def _greek_in_latex(character: str) -> str | None:
    is_basic = "\N{GREEK CAPITAL LETTER ALPHA}" <= character <= "\N{GREEK SMALL LETTER OMEGA}"
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if not (is_basic and match):
        return None
    letter = match[2].replace("LAMDA", "LAMBDA")
    if match[1] == "SMALL":
        return f"$\\{letter.lower()}$"
    return LATIN_CAPITALS.get(letter, f"$\\{letter.capitalize()}$")


def _character_in_latex(character: str) -> str:
    if character in LATEX_SYMBOLS:
        return LATEX_SYMBOLS[character]
    if character.isascii():
        return character
    if greek := _greek_in_latex(character):
        return greek
    parts = unicodedata.normalize("NFD", character)
    letter, accent = parts[0], parts[1:]
    if letter.isascii() and accent in LATEX_ACCENTS:
        return f"\\{LATEX_ACCENTS[accent]}{{{letter}}}"
    plainer = ASCII_LOOKALIKES.get(character, unicodedata.normalize("NFKC", character))
    if plainer != character:
        return "".join(map(_character_in_latex, plainer))
    return _code_point(character)


def for_latex(name: str) -> str:
    """ASCII that pdflatex sets as this text, with no package."""
    text = "".join(map(_character_in_latex, one_line(name)))
    # TeX would join two hyphens into a dash, and two apostrophes into a quotation mark.
    return re.sub(r"(-(?=-)|(?<!\$)'(?='))", r"\1{}", text)


def for_ds9(name: str) -> str:
    """The ``text`` of a region.

    It is written between braces, on one line, and DS9 has no way to escape a brace. So braces
    become parentheses; all else stays.
    """
    return one_line(name).replace("{", "(").replace("}", ")")


def for_matplotlib(name: str) -> str:
    """What Matplotlib draws as this text, and never as mathematics, in any title, label or legend.

    Do not set ``parse_math=False`` as well, which would show the escapes.
    """
    from matplotlib import font_manager, rcParams

    name = one_line(name)
    if len(name) > LONGEST_IN_PLOT:
        name = name[: LONGEST_IN_PLOT - 3] + "..."
    if rcParams["text.usetex"]:
        return for_latex(name)
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))

    def drawable(character: str) -> str:
        if font.get_char_index(ord(character)):
            return character
        return ASCII_LOOKALIKES.get(character, _code_point(character))

    text = "".join(map(drawable, name))
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text
