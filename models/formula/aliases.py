"""The columns in a formula's text, and the plain aliases that stand for them."""

import re
from collections.abc import Callable, Collection, Mapping

from cosreg.models.basics.errors import InputError, suggestion
from cosreg.models.formula.bars import NAME, expand_bars, inside_call
from cosreg.models.formula.expressions import CONSTANTS, CONTRASTS, FUNCTIONS
from cosreg.models.formula.r_spellings import ADVICE

_TOKEN = re.compile(
    rf"""(?P<text>"[^"]*"|'[^']*')
    |\bC\(\s*(?P<factor>{NAME})(?=\s*[,)])
    |(?P<number>\.?\d[\d.]*(?:[eE][-+]?\d+)?)
    |(?P<syntax>(?:{NAME})(?=\s*(?:\(|=[^=]))(?<!`))
    |(?P<name>{NAME})
    |(?P<dot>\.)|~""",
    re.VERBOSE,
)


def _tokens(text: str, *roles: str, but: Collection[str] = ()) -> set[str]:
    found = {match[role] for match in _TOKEN.finditer(expand_bars(text)) for role in roles}
    return {token.strip("`") for token in found if token and token not in but}


def mentions(text: str) -> Callable[[str], bool]:
    """Tells whether a formula uses a column, before any table is at hand."""
    names, everything = _tokens(text, "name", "factor"), bool(_tokens(text, "dot"))
    return lambda name: name in names or (everything and not re.fullmatch(r"[-+\d.,eE]+", name))


def column_names(text: str) -> set[str]:
    """The names in a formula that can only be columns."""
    return _tokens(text, "name", "factor", but=(*CONSTANTS, *CONTRASTS))


def only_as_factor(text: str) -> set[str]:
    """The columns that a formula uses in C() or as groups, and nowhere as numbers."""
    return _tokens(text, "factor") - _tokens(text, "name")


def rename_columns(text: str, columns: Collection[str], rename: Callable[[str], str]) -> str:
    """Of an expression. `rename` takes a name as it is written, with any backticks."""

    def replace(match: re.Match[str]) -> str:
        if match["factor"]:
            return f"C({rename(match['factor'])}"
        builtin = match[0] not in columns and match[0] in (*CONSTANTS, *FUNCTIONS)
        return rename(match[0]) if match["name"] and not builtin else match[0]

    return _TOKEN.sub(replace, text)


def refuse_dots_in_calls(text: str) -> None:
    """There, the columns would be added up."""
    if any(m[0] == "." and inside_call(text, m.start()) for m in _TOKEN.finditer(text)):
        raise InputError(
            "A dot cannot stand inside a function, except alone in s(.) or with options, as in "
            "s(., basis=10). Write a term for each column."
        )


def is_factor_alias(alias: str) -> bool:
    """Whether the formula asks for this column as a factor, whatever it holds."""
    return alias.startswith("_f")


def alias_columns(
    text: str, columns: Collection[str], reserved: Collection[str], known: Mapping[str, str]
) -> tuple[str, dict[str, str]]:
    """The text in aliases, and each alias's column. A dot becomes all but the `reserved` ones."""
    aliases: dict[str, str] = {}
    taken = set(reserved)

    def alias(token: str, role: str) -> str:
        name = token.strip("`")
        if name not in columns:
            hint = suggestion(name, columns) if columns else "It has no columns at all."
            hint = f"{hint} If this is R: {advice}" if (advice := ADVICE.get(name)) else hint
            raise InputError(f"The data has no column {name!r}. {hint}")
        # Numbered by first use, so that columns outside the formula make no difference.
        numbers = {column: int(key[2:-1]) for key, column in {**known, **aliases}.items()}
        key = f"_{role}{numbers.get(name, max(numbers.values(), default=-1) + 1)}_"
        aliases[key] = name
        return key

    def replace(match: re.Match[str]) -> str:
        if match["text"] and re.search(r"[`\\]", match["text"]):
            raise InputError(f"Text in a formula cannot hold a backtick or backslash: {match[0]}")
        if match["syntax"]:
            spelling = match[0] + ("()" if text[match.end() :].lstrip()[0] == "(" else "=")
            if advice := ADVICE.get(spelling):
                raise InputError(f"A formula here has no {spelling}. {advice}")
        if match["factor"]:
            return f"C({alias(match['factor'], 'f')}"
        if match["name"]:
            builtin = match[0] not in columns and match[0] in (*CONSTANTS, *FUNCTIONS)
            bracketed = text.count("(", 0, match.start()) > text.count(")", 0, match.start())
            return match[0] if builtin and bracketed else alias(match[0], "v")
        if match[0] == "~":
            taken.update(aliases.values())
        if match[0] == ".":
            return "(" + " + ".join(alias(name, "v") for name in columns if name not in taken) + ")"
        return match[0]

    return _TOKEN.sub(replace, text), aliases
