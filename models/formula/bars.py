"""lme4's bars, such as (x | a/b), rewritten as calls that the formula's parser can read."""

import re
from collections.abc import Callable

from cosreg.models.basics.errors import InputError

GROUP = "_group"
"""(x | a:b) is read as _group([C(a), C(b)], [x], intercept, correlated)."""
GROUPINGS: dict[str, str] = {}
"""For a function with groups, the option that labels them; "" if its first argument does."""

NAME = r"`[^`]+`|[^\W\d][\w.]*"
_BRACKET = re.compile(r"([(\[{])|[)\]}]")
_QUOTED = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'""")


def expand_bars(text: str) -> str:
    """The labels of groups also become factors, whatever their column holds."""
    for function in GROUPINGS.keys() - {GROUP}:
        text = rewrite_calls(text, function, _with_factor)
    opened, pieces, done = [], [], 0
    for bracket in _BRACKET.finditer(masked(text)):
        if bracket[1]:
            opened.append(bracket.end())
        elif opened and (start := opened.pop()) > done:
            inside = text[start : bracket.start()]
            if len(parts := _split(inside, r"\|\|?")) > 1 and not inside_call(text, start):
                pieces += [text[done : start - 1], _calls(parts, f"({inside})")]
                done = bracket.end()
    return "".join([*pieces, text[done:]])


def rewrite_calls(text: str, function: str, rewrite: Callable[[str, list[str]], str]) -> str:
    """`rewrite` takes the function's name and its arguments. Inner calls come first."""
    bare = masked(text)
    for match in reversed(list(re.finditer(rf"(?<![\w.]){function}\s*\(", bare))):
        depth = 1
        for bracket in _BRACKET.finditer(bare, match.end()):
            if not (depth := depth + (1 if bracket[1] else -1)):
                new = rewrite(function, _split(text[match.end() : bracket.start()], ",")[::2])
                text = text[: match.start()] + new + text[bracket.end() :]
                bare = bare[: match.start()] + masked(new) + bare[bracket.end() :]
                break
    return text


def _with_factor(function: str, arguments: list[str]) -> str:
    lead = rf"{option}\s*=\s*" if (option := GROUPINGS[function]) else ""
    marked = (re.sub(rf"^({lead})(?!None$)({NAME})$", r"\1C(\2)", each) for each in arguments)
    return f"{function}({', '.join(marked)})"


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
