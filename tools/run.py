"""Run a module in the project's own environment, .venv, which is set up first if need be.

python -m tools.run [--cuda] MODULE [ARGUMENT...]
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def set_up(extras: str) -> None:
    stamp, wanted = ENVIRONMENT / f"installed-{extras}", f"{ROOT}\n{(ROOT / 'setup.cfg').read_text()}"
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {ENVIRONMENT}. This takes a few minutes, once.", flush=True)
    venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    install = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-e", f".[{extras}]"]
    if subprocess.call(install, cwd=ROOT):
        sys.exit("The installation failed; pip says why above. TensorFlow may not yet support this version of Python.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    cuda = arguments[:1] == ["--cuda"]
    if not arguments[cuda:] or arguments[cuda].startswith("-"):
        sys.exit(__doc__)
    set_up("test,cuda" if cuda else "test")
    return subprocess.call([str(PYTHON), "-m", *arguments[cuda:]])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
