"""lme4's bars, such as (x | a/b), rewritten as calls that the formula's parser can read."""

import re

from cosreg.models.basics.errors import InputError

GROUP = "_group"
"""(x | a:b) is read as _group([C(a), C(b)], [x], intercept, correlated)."""

NAME = r"`[^`]+`|[^\W\d][\w.]*"
_QUOTED = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'""")


def expand_bars(text: str) -> str:
    opened, pieces, done = [], [], 0
    for bracket in re.finditer(r"([(\[{])|[)\]}]", masked(text)):
        if bracket[1]:
            opened.append(bracket.end())
        elif opened and (start := opened.pop()) > done:
            inside = text[start : bracket.start()]
            if len(parts := _split(inside, r"\|\|?")) > 1 and not inside_call(text, start):
                pieces += [text[done : start - 1], _calls(parts, f"({inside})")]
                done = bracket.end()
    return "".join([*pieces, text[done:]])


def is_grouping(expression: str) -> bool:
    """Whether this is a factor's alias, or several that are joined by colons."""
    return bool(re.fullmatch(r"_f\d+_(:_f\d+_)*", expression))


def inside_call(text: str, place: int) -> bool:
    """Whether this place lies within a function's brackets, or within braces."""
    opened: list[bool] = []
    for match in re.finditer(r"(\w\s*\(|[\[{])|(\()|[)\]}]", masked(text)[:place]):
        opened = [*opened, bool(match[1])] if match.lastindex else opened[:-1]
    return any(opened)


def masked(text: str) -> str:
    """The text with underscores in place of all that is quoted."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _split(text: str, pattern: str) -> list[str]:
    """The pieces between the matches that lie outside all brackets, with those matches."""
    bare_text, parts, done = masked(text), [], 0
    for match in re.finditer(pattern, bare_text):
        before = bare_text[: match.start()]
        if sum(map(before.count, "([{")) == sum(map(before.count, ")]}")):
            parts += [text[done : match.start()].strip(), match[0]]
            done = match.end()
    return [*parts, text[done:].strip()]


def _calls(parts: list[str], whole: str) -> str:
    names = _split(parts[-1], "[:/]")
    if len(parts) > 3 or not all(re.fullmatch(NAME, name) for name in names[::2]):
        raise InputError(f"In {whole}, the groups must be a column, or columns as in a/b or a:b.")
    intercept, slopes = True, []
    effects = ["+", *_split(parts[0], "[-+]")]
    for sign, effect in zip(effects[::2], effects[1::2], strict=True):
        if effect in ("0", "1"):
            intercept = (effect == "1") == (sign == "+")
        elif sign == "-" or len(_split(effect, r"[*:/^%,~]")) > 1 or effect == ".":
            raise InputError(
                f"In {whole}, the slopes must be joined by +. For a product, write I(x * z), or "
                "with a factor I(x * (f == 'level'))."
            )
        elif effect:
            slopes.append(effect)
    if not parts[0] or not (intercept or slopes):
        raise InputError(f"{whole} has neither an intercept nor a slope. Write (1 | group).")
    factors = [f"C({name})" for name in names[::2]]
    stops = [k + 1 for k, sign in enumerate([*names[1::2], "/"]) if sign == "/"]
    rest = f"[{', '.join(dict.fromkeys(slopes))}], {int(intercept)}, {int(parts[1] == '|')}"
    calls = [f"{GROUP}([{', '.join(factors[:stop])}], {rest})" for stop in stops]
    return f"({' + '.join(calls)})"
