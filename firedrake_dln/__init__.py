"""The DLN time integrator and its energy-stable schemes for Firedrake, behind Irksome's interface."""

# This import comes first, so that Firedrake starts PETSc with the command line.
from ._command_line import restore_command_line as _restore_command_line
from .adaptive.control import StepControlError
from .adaptive.richardson import RichardsonStepper
from .adaptive.stepper import AdaptiveStepper
from .driver.checkpoint import CheckpointError, load_checkpoint, save_checkpoint
from .driver.error_study import estimate_error
from .driver.integrate import integrate
from .driver.output import Output
from .driver.result import Result
from .driver.steady import SteadyState
from .driver.stops import Event
from .forms.energy import FreeEnergy
from .forms.noise import WhiteNoise
from .forms.tabulated import Tabulated
from .grains.grains import Grains
from .interface import TimeStepper
from .models import AllenCahn, CahnHilliard
from .numerics.controllers import PaperController
from .remeshing.stepper import RemeshingStepper
from .schemes.convex_splitting import ConvexSplittingDLN
from .schemes.dln import DLN
from .schemes.langevin import Langevin
from .schemes.modified import ModifiedDLN
from .schemes.sav import SAVDLN
from .schemes.variable_order import VariableOrder
from .solvers.simplex import Simplex
from .stepping.filtered import BackwardEulerStep, FilteredStepper
from .stepping.stepper import DLNTimeStepper

__version__ = "0.2.0"
__all__ = [
    "DLN",
    "SAVDLN",
    "AdaptiveStepper",
    "AllenCahn",
    "BackwardEulerStep",
    "CahnHilliard",
    "CheckpointError",
    "ConvexSplittingDLN",
    "DLNTimeStepper",
    "Event",
    "FilteredStepper",
    "FreeEnergy",
    "Grains",
    "Langevin",
    "ModifiedDLN",
    "Output",
    "PaperController",
    "RemeshingStepper",
    "Result",
    "RichardsonStepper",
    "Simplex",
    "SteadyState",
    "StepControlError",
    "Tabulated",
    "TimeStepper",
    "VariableOrder",
    "WhiteNoise",
    "estimate_error",
    "integrate",
    "load_checkpoint",
    "save_checkpoint",
]

_restore_command_line()
