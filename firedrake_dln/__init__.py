"""The DLN time integrator and its energy-stable schemes for Firedrake, behind Irksome's interface."""

# Firedrake comes first, so that it starts PETSc with the command line.
from ._command_line import restore_command_line as _restore_command_line
from .adaptive.stepper import AdaptiveStepper, StepControlError
from .forms.energy import FreeEnergy
from .interface import TimeStepper
from .models import AllenCahn, CahnHilliard
from .numerics.controllers import PaperController
from .schemes.convex_splitting import ConvexSplittingDLN
from .schemes.dln import DLN, DLNTimeStepper
from .schemes.filtered import BackwardEulerStep, FilteredStepper
from .schemes.modified import ModifiedDLN
from .schemes.sav import SAVDLN

_restore_command_line()
