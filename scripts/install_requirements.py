"""Installs those requirements in setup.cfg that the running Python lacks."""

import configparser
import contextlib
import fcntl
import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement  # Firedrake depends on it.


def is_installed(requirement: Requirement) -> bool:
    """Tell whether a fitting version is there."""
    try:
        return requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
    except metadata.PackageNotFoundError:
        return False


config = configparser.ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
requirements = [Requirement(line) for text in lists for line in text.splitlines() if line.strip()]
missing = sorted({str(requirement) for requirement in requirements if not is_installed(requirement)})
if any(Requirement(name).name == "firedrake" for name in missing):
    sys.exit(
        f"This project needs a newer Firedrake than {metadata.version('firedrake')}. "
        "Upgrade it, or deactivate its environment to have one built."
    )
if missing:
    # Two calls of pip at once can spoil an environment. The second finds its packages installed.
    with contextlib.suppress(OSError):  # Some network file systems cannot lock a folder.
        fcntl.flock(os.open(sys.prefix, os.O_RDONLY), fcntl.LOCK_EX)
    print(f"Installing {', '.join(missing)} into {sys.prefix} (about a minute).", file=sys.stderr)
    sys.exit(
        subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", *missing], stdout=sys.stderr).returncode
    )
