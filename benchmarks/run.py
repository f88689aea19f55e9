"""Runs the benchmarks, prints each ratio beside its target, and draws the work-precision plots."""

import argparse
import sys
from pathlib import Path

sys.path.insert(1, str(Path(__file__).parents[1] / "examples"))

from alloys import grains, simplex, table
from audits import audit
from cliffs import cliffs, loose_tolerances
from contests import long_coarsening, pfhub, race, tight_race
from coupled import cold_start, coupled, large_flow, large_separation, two_ranks
from default_tolerance import default_tolerance
from gradients import gradients
from headline import headline, irksome_defaults
from many_fields import like_fields, many_fields
from measure import FINDINGS
from meshes import circle, crack, dendrite, many_meshes, sphere
from noise import noise
from quadrature import lumped_quadrature, spectral_code
from scaling import memory, three_dimensions
from sizes import sizes
from step_costs import floor, general_form, one_dimension, untuned
from tolerances import tolerances

ALL = (
    *(headline, race, tight_race, long_coarsening, pfhub, tolerances, default_tolerance, loose_tolerances),
    *(floor, one_dimension, general_form, untuned, cliffs, coupled, cold_start, gradients, audit),
    *(table, simplex, grains),
    *(irksome_defaults, noise, like_fields, many_fields, lumped_quadrature, spectral_code, large_separation),
    *(sizes, three_dimensions, large_flow, two_ranks, memory, dendrite, circle, sphere, crack, many_meshes),
)
BENCHMARKS = {benchmark.__name__: benchmark for benchmark in ALL}

parser = argparse.ArgumentParser(
    description=__doc__,
    epilog="\n".join(f"{name:18}{benchmark.__doc__}" for name, benchmark in BENCHMARKS.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("names", nargs="*", help="the benchmarks to run; by default all")
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"there is no benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
for name in names:
    BENCHMARKS[name]()

print("\n| figure | measured | target | |\n|---|---|---|---|")
for label, value, target, met in FINDINGS:
    print(f"| {label} | {value} | {target} | {'' if met is None else 'met' if met else 'missed'} |")
