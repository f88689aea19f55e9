"""A run with a checkpoint after each step, for tests that kill it: long_run.py FILE [full]."""

import resource
import signal
import sys
from pathlib import Path

from catalogue import Phases

from firedrake_dln import SAVDLN, AdaptiveStepper, CheckpointError, integrate, save_checkpoint

path = Path(sys.argv[1])
stepper = AdaptiveStepper(Phases().stepper(SAVDLN()), 1e-6, dtmax=1e-3)
if "full" in sys.argv:
    integrate(stepper, 0.01, checkpoint=path)
    integrate(stepper, 0.02)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size // 2, resource.RLIM_INFINITY))
    try:
        save_checkpoint(path, stepper)
    except CheckpointError as error:
        print(error, flush=True)
else:
    result = integrate(stepper, 1e6, checkpoint=path, checkpoint_interval=1e-3)
    print(result.reason, repr(result.t))
