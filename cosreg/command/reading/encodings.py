"""From a file's bytes to its text."""

import re
from pathlib import Path

import chardet

from cosreg.models.basics.errors import InputError, warn

# A table has too few words to tell code pages apart: given more, chardet garbles Western ones.
_USUAL = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Another script, or an accent in UTF-8.
_NOT_WESTERN = re.compile(rb"[^\0-\x7f\xa0]{4}|[\xc2\xc3][\x80-\xbf]")


def read_text(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if not encoding:
        found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_USUAL)
        encoding = found["encoding"] or "UTF-8"
        if encoding == "Windows-1252":
            if data.isascii() or _NOT_WESTERN.search(data):
                encoding = "UTF-8"
            else:
                warn(f"{path} was read as Windows-1252. If names look wrong, give --encoding.")
    try:
        text = data.decode(encoding).rstrip("\0")
    except LookupError as error:
        raise InputError(f"--encoding {encoding} is not a known text encoding.") from error
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"Line {line} of {path} is not {encoding} text. Name the file's --encoding, such as "
            "gbk or cp1251, or save it as UTF-8."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text table. Save it as CSV, xlsx or Parquet.")
    return text
