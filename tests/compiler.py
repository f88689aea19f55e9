"""The tests compile for longer than they compute. Half of the C compiler's time goes into reading PETSc's headers."""

import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import petsctools
from firedrake import parameters
from mpi4py import MPI
from pyop2.compilation import sniff_compiler


def precompile_headers():
    """Let every kernel start from a precompiled header. A compiler that cannot use it reads the plain one."""
    configuration = parameters["pyop2_options"]
    header = Path(configuration["cache_dir"]) / "headers" / "kernel.h"
    if str(header) in configuration["cflags"]:  # A parent process has done it.
        return
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)(includes)
    if not header.exists():
        header.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=header.parent) as folder:
            draft = Path(folder) / header.name
            draft.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
            subprocess.run([compiler.cc, *compiler.cflags, "-c", "-x", "c-header", draft, "-o", f"{draft}.gch"])
            for made in sorted(Path(folder).iterdir(), reverse=True):
                made.replace(header.parent / made.name)
    flags = f"{configuration['cflags']} {shlex.join([*includes, '-include', str(header)])}"
    configuration["cflags"] = os.environ["PYOP2_CFLAGS"] = flags
