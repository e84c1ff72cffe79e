"""Run the examples of the README and the manual, each page in a fresh folder.

Python blocks share their page's variables. Of the shell blocks, the `cosreg` commands are run.
"""

import contextlib
import re
import shlex
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import cosreg

checkout = Path(__file__).parents[1]
warnings.simplefilter("error", cosreg.CosregWarning)

if __name__ == "__main__":
    for page in [checkout / "README.md", *sorted((checkout / "docs").glob("*.md"))]:
        print(page.name, flush=True)
        variables: dict[str, object] = {}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for language, code in re.findall(
                r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL
            ):
                if language == "python":
                    exec(compile(code, page.name, "exec"), variables)
                    continue
                for arguments in re.findall(r"(?:^|/bin/)cosreg (.*)", code, re.MULTILINE):
                    command = [Path(sys.executable).with_name("cosreg"), *shlex.split(arguments)]
                    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
