"""Run each Python example of the README after the install commands that stand above it.

It works in a copy of the checkout, and adds nothing to the environment by hand. With an argument,
`python3` is that interpreter and only the first example runs.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
INSTALLS = ("python3 -m venv .venv ", ".venv/bin/")


def main(python: str | None) -> None:
    blocks = re.findall(
        r"^```(sh|python)\n(.*?)^```", (ROOT / "README.md").read_text(), re.S | re.M
    )
    with tempfile.TemporaryDirectory() as work:
        checkout, examples = Path(work, "checkout"), 0
        shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
        for language, text in blocks:
            if language == "sh":
                for line in (line for line in text.splitlines() if line.startswith(INSTALLS)):
                    line = line.replace("python3", python or "python3", 1)
                    subprocess.run(line, shell=True, cwd=checkout, check=True)
                continue
            subprocess.run([checkout / ".venv/bin/python", "-I", "-c", text], cwd=work, check=True)
            examples += 1
            if python:
                break
    if not examples:
        raise SystemExit("The README has no Python example.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
