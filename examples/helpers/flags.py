"""Command-line flags, which the examples share with PETSc."""

import argparse
import os
from pathlib import Path

from firedrake.petsc import PETSc
from matplotlib.backend_bases import FigureCanvasBase


def writable(path: str) -> str:
    """Return the path of an output file, once it is known that the run will not be lost for it."""
    file, kinds = Path(path), {"csv", *FigureCanvasBase.get_supported_filetypes()}
    if not file.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {file.parent}")
    if file.is_dir() or not os.access(file if file.exists() else file.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{path} cannot be written")
    if file.suffix[1:].lower() not in kinds:
        raise argparse.ArgumentTypeError(f"{path} needs an ending such as .png for a picture, or .csv for a table")
    return path


def _picture(path: str) -> str:
    if path.lower().endswith(".csv"):
        raise argparse.ArgumentTypeError("a picture needs an ending such as .png")
    return writable(path)


def parse(parser: argparse.ArgumentParser, picture: str) -> argparse.Namespace:
    """Add ``--picture``, and take the flags with two dashes. Those with one, such as ``-log_view``, are PETSc's."""
    parser.add_argument("--picture", type=_picture, default=picture, help="where the picture goes")
    args, others = parser.parse_known_args()
    if unknown := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown flag {unknown[0]}")
    PETSc.Options()["options_left"] = bool(others)  # Else PETSc warns of our flags as it ends.
    return args
