"""From a file's bytes to its text."""

import codecs
import re
from pathlib import Path

from cosreg.models.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# What spreadsheets write. Rarer code pages would only blur the choice.
_CODE_PAGES = (
    *(f"cp{number}" for number in (874, 932, 949, *range(1250, 1258))),
    *("gb18030", "big5", "euc-jp", "koi8-r"),
)
# A guess is sure with this many bytes beyond ASCII, this score, and this ratio to the next score.
_SURE_BYTES, _SURE_SCORE, _SURE_LEAD = 8, 0.08, 1.5


def read_text(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    if not encoding and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is not a known text encoding.") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path} is not {encoding} text; name its --encoding.") from error
        text = _from_code_page(path, data, getattr(error, "start", 0))
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text table. Save it as CSV, xlsx or Parquet.")
    return text.rstrip("\0")


def _from_code_page(path: Path, data: bytes, first_fault: int) -> str:
    # Chinese in GBK is often valid UTF-8 by chance, but seldom for a whole cell.
    cells = [cell for cell in re.split(rb'[\r\n\t,;"]', data) if not cell.isascii()]
    valid = sum("\ufffd" not in cell.decode(errors="replace") for cell in cells)
    if 2 * valid >= len(cells) and _mostly_utf8(data):
        line = data.count(b"\n", 0, first_fault) + 1
        raise InputError(f"Line {line} of {path} is not UTF-8, though other text is; retype it.")
    guess, sure = _guess(data, b" ".join(dict.fromkeys(cells))[:20_000])
    if sure:
        return data.decode(guess)
    hint = f" (perhaps {guess})" if guess != "cp1252" else ""
    if not _decodes(data, "cp1252"):
        raise InputError(f"{path} is not UTF-8 text; name its --encoding{hint}.")
    warn(
        f"{path} is not UTF-8 and was read as Windows-1252. "
        f"If names look wrong, give --encoding{hint}."
    )
    return data.decode("cp1252")


def _guess(data: bytes, words: bytes) -> tuple[str, bool]:
    """The likeliest code page, judged by the `words` alone, as numbers drown their evidence."""
    import chardet

    found = chardet.detect_all(words, ignore_threshold=True, include_encodings=_CODE_PAGES)
    readings: dict[str, tuple[str, float]] = {}
    for result in found:
        if (name := result["encoding"]) and _decodes(data, name):
            reading = words.decode(name, errors="ignore")
            readings.setdefault(reading, (codecs.lookup(name).name, result["confidence"]))
    (name, score), (_, second), *_ = *readings.values(), ("cp1252", 0.0), ("cp1252", 0.0)
    # Accents in Latin text stand alone, and say too little to tell its code pages apart.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{2,}", words)))
    enough = in_runs >= max(_SURE_BYTES, sum(byte > 127 for byte in words) / 2)
    return name, enough and score >= max(_SURE_SCORE, _SURE_LEAD * second)


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="replace")
    return 2 * text.count("\ufffd") < sum(not character.isascii() for character in text)
