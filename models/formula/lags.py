"""lag(x, k, time=t) and s(x, lags=k, time=t), rewritten in columns that the history will supply."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from cosreg.models.basics.errors import InputError, suggestion
from cosreg.models.formula.aliases import rename_columns
from cosreg.models.formula.bars import NAME, rewrite_calls
from cosreg.models.formula.dots import quoted

_MOST_LAGS = 400


@dataclass(frozen=True)
class Lag:
    column: str
    steps: int
    time: str
    by: str | None

    @property
    def name(self) -> str:
        """That of the column which stands for it."""
        by = f", by={self.by}" if self.by else ""
        return f"lag({self.column}, {self.steps}, time={self.time}{by})"

    @property
    def source(self) -> str:
        """As it must be typed."""
        by = self.by and quoted(self.by)
        return Lag(quoted(self.column), self.steps, quoted(self.time), by).name

    @property
    def keys(self) -> list[str]:
        """The columns that say when a row is."""
        return [self.time, self.by] if self.by else [self.time]


def expand_lags(text: str, columns: Collection[str]) -> tuple[str, dict[str, Lag]]:
    """The lag of arithmetic is that arithmetic on the lags of its columns."""
    found: dict[str, Lag] = {}

    def column(token: str, whole: str) -> str:
        name = token.strip("`")
        if name in found or ("lag(" in name and name not in columns):
            raise InputError(f"{whole} is a lag of a lag. Add up their steps.")
        if not re.fullmatch(NAME, token):
            raise InputError(f"In {whole}, time and by must each be a column's name, unquoted.")
        if name not in columns:
            raise InputError(f"The data has no column {name!r}. {suggestion(name, columns)}")
        return name

    def lagged(expression: str, steps: int, options: dict[str, str], whole: str) -> str:
        if "time" not in options:
            raise InputError(
                f"{whole} goes by the time and not by the row, so name its column: add time=t."
            )
        time, by = column(options["time"], whole), options.get("by", "None")
        series = None if by == "None" else column(re.sub(r"^C\((.*)\)$", r"\1", by), whole)

        def earlier(token: str) -> str:
            lag = Lag(column(token, whole), steps, time, series)
            return f"`{found.setdefault(lag.name, lag).name}`"

        return rename_columns(expression, columns, earlier) if steps else expression

    def lag(function: str, arguments: list[str]) -> str:
        whole, (plain, named) = f"lag({', '.join(arguments)})", _named(arguments)
        options = dict(zip(("x", "k", "time", "by"), plain, strict=False)) | named
        if len(plain) > 4 or options.keys() - {"x", "k", "time", "by"} or not options.get("x"):
            raise InputError(f"{whole} must have the form lag(x, 1, time=t), perhaps with by=g.")
        steps = _steps(options.get("k", "1"), 0, 10**6, whole)
        expression = lagged(options["x"], steps, options, whole)
        return (
            expression
            if re.fullmatch(rf"{NAME}|\w+\([^()]*\)", options["x"])
            else f"I({expression})"
        )

    def smooth(function: str, arguments: list[str]) -> str:
        whole, (plain, named) = f"s({', '.join(arguments)})", _named(arguments)
        if named.get("lags", "None") == "None":
            return whole
        if len(plain) != 1 or named.keys() - {"lags", "time", "by", "basis"}:
            raise InputError(
                f"{whole} must have one predictor, lags and time, and perhaps by and basis."
            )
        most = _steps(named["lags"], 1, _MOST_LAGS, whole)
        each = (lagged(plain[0], steps, named, whole) for steps in range(1, most + 1))
        return f"s({plain[0]}, lags=[{', '.join(each)}], basis={named.get('basis')})"

    return rewrite_calls(rewrite_calls(text, "lag", lag), "s", smooth), found


def _named(arguments: list[str]) -> tuple[list[str], dict[str, str]]:
    matches = [re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", each, re.DOTALL) for each in arguments]
    plain = [each for each, match in zip(arguments, matches, strict=True) if not match]
    return plain, {match[1]: match[2] for match in matches if match}


def _steps(text: str, least: int, most: int, whole: str) -> int:
    if not (re.fullmatch(r"[0-9]{1,9}", text) and least <= int(text) <= most):
        raise InputError(
            f"In {whole}, the steps must be a whole number from {least} to {most:,}; got {text}."
        )
    return int(text)
