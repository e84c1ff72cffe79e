"""The installed package is whole: it has every module and data file of the checkout."""

import importlib
from pathlib import Path

import cosreg

installed, checkout = Path(cosreg.__file__).parent, Path(__file__).parents[1]
assert "site-packages" in installed.parts, installed
for folder in ("cosreg", "models", "samplers", "diagnostics"):
    for source in [*(checkout / folder).rglob("*.py"), *(checkout / folder).rglob("*.csv")]:
        parts = ("cosreg", *source.relative_to(checkout).parts)[folder == "cosreg" :]
        assert installed.parent.joinpath(*parts).is_file(), f"{source} is not in the wheel"
        if source.suffix == ".py" and not source.stem.startswith("__"):
            importlib.import_module(".".join(parts).removesuffix(".py"))
