"""Installs those requirements in setup.cfg that a command needs and the running Python lacks."""

import configparser
import contextlib
import fcntl
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement  # Firedrake depends on it.

#: The extra of setup.cfg that each tool needs. Every command gets "plot", since the examples draw pictures.
EXTRAS = {"pytest": "test", "ruff": "lint", "mypy": "lint", "sphinx": "docs", "sphinx-build": "docs"}


def requirements(command: list[str]) -> list[Requirement]:
    """Return what a command needs. The tool may stand anywhere in it, as in ``mpiexec -n 2 python -m pytest``."""
    config = configparser.ConfigParser()
    config.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
    extras = {"plot", *(EXTRAS[word] for word in command if word in EXTRAS)}
    lists = [config["options"]["install_requires"], *(config["options.extras_require"][extra] for extra in extras)]
    return [Requirement(line) for text in lists for line in text.splitlines() if line.strip()]


def is_installed(requirement: Requirement) -> bool:
    """Tell whether a fitting version is there."""
    try:
        return requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
    except metadata.PackageNotFoundError:
        return False


def main() -> None:
    """Install what the command in the arguments lacks."""
    missing = sorted({str(needed) for needed in requirements(sys.argv[1:]) if not is_installed(needed)})
    if any(Requirement(name).name == "firedrake" for name in missing):
        sys.exit(
            f"This project needs a newer Firedrake than {metadata.version('firedrake')}. "
            "Upgrade it, or deactivate its environment to have one built."
        )
    if missing:
        # Two calls of pip at once can spoil an environment. The second finds its packages installed.
        with contextlib.suppress(OSError):  # Some network file systems cannot lock a folder.
            fcntl.flock(os.open(sys.prefix, os.O_RDONLY), fcntl.LOCK_EX)
        print(f"Installing {', '.join(missing)} into {sys.prefix} (under a minute).", file=sys.stderr)
        call = [sys.executable, "-m", "pip", "install", "--quiet", *missing]
        sys.exit(subprocess.run(call, stdout=sys.stderr).returncode)


if __name__ == "__main__":
    main()
