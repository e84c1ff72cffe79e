"""Names for a model's variables."""


def variable_name(text: str) -> str:
    """netCDF would read a slash as a path."""
    return text.replace("/", "|")
