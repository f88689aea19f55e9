"""Each example runs as a user would run it, at a small size, and gives the known answer."""

import runpy
import sys
from types import SimpleNamespace

import nbclient
import nbformat
import numpy as np
import pytest
from support import ROOT, command, never_rises, slow, taping


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, flags=""):
        monkeypatch.setattr(sys, "argv", [name, *flags.split()])
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert [path for path in tmp_path.glob("*.png") if path.stat().st_size > 5000]
        return SimpleNamespace(**names)

    return run


def test_coarsening_with_output_and_a_resume(example, capfd, tmp_path):
    def final_energy(flags):
        example("coarsening", f"--cells 20 --scheme sav --theta 0.9 {flags}")
        return float(capfd.readouterr().out.split("final energy:")[1].split()[0])

    final_energy("--tol 1e-5 --end-time 4 --checkpoint run.h5")
    resumed = final_energy("--tol 1e-5 --end-time 9 --checkpoint run.h5 --resume")
    assert resumed == pytest.approx(final_energy("--dt 0.02 --end-time 9 --paraview out/u.pvd"), rel=5e-3)
    assert resumed < np.pi**2 / 2  # Half the energy of the unmixed start.
    assert (tmp_path / "out" / "u.pvd").read_text().count("timestep") == 101


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--theta 2", "theta"),
        ("--dt -1", "dt"),
        ("--cels 9", "--cels"),
        ("--picture no/such.png", "no folder"),
        ("--picture a.txt", "ending"),
    ],
)
def test_coarsening_names_a_bad_flag(example, capfd, flags, cause):
    with pytest.raises(SystemExit):
        example("coarsening", f"--cells 4 {flags}")
    assert cause in capfd.readouterr().err.splitlines()[-1]


def test_coarsening_energies(example):
    assert max(example("coarsening_energies", "--cells 16 --end-time 7").gaps.values()) < 0.02


def test_travelling_wave(example, capfd):
    example("travelling_wave", "--study adaptive --scheme sav --theta 1")
    (row,) = (line.split("|") for line in capfd.readouterr().out.splitlines() if "| adaptive" in line)
    assert float(row[3]) == pytest.approx(float(row[4]), rel=0.1)  # Our largest error, and the paper's.
    assert int(row[-2]) < 140


def test_manufactured_solution(example, capfd):
    example("manufactured_solution", "--study time --scheme modified --theta 1")
    assert capfd.readouterr().out.count("3.18e-04") == 2  # Ours, and the paper's.


def test_heat(example):
    assert example("heat").error < 3e-3


def test_navier_stokes(example):
    assert example("navier_stokes").order == pytest.approx(2, abs=0.2)


def test_upgrade_backward_euler(example):
    assert example("upgrade_backward_euler").orders == pytest.approx((1, 2), abs=0.05)


def test_sav_relaxation(example):
    errors = example("sav_relaxation").errors
    assert max(errors["relaxed"], errors["default"]) < errors["paper"] / 5


def test_swift_hohenberg(example):
    run = example("swift_hohenberg", "--cells 13 --end-time 60")
    assert never_rises(run.result.energies)
    assert run.result.energies[-1] / 13**2 == pytest.approx(-(0.3**2) / 6, rel=0.25)  # Perfect stripes have -r²/6.


@pytest.mark.parametrize(("flags", "bound"), [slow("--epsilon 0.06", 0.04), slow("", 0.01)])
def test_mean_curvature(example, flags, bound):
    assert np.abs(example("mean_curvature", flags).errors).max() < bound


@pytest.mark.parametrize(("flags", "rows"), [("--cells 48 --end-time 10", 3), slow("", 7)])
def test_pfhub_1b(example, flags, rows):
    run = example("pfhub_1b_spinodal", flags)
    assert len(run.energies) == rows
    for time, energy in run.energies.items():
        (low, high), margin = run.PUBLIC_RANGE[time], 0.001 if time <= 10 else 0.05
        assert low * (1 - margin) <= energy <= high * (1 + margin)
    assert run.mass == pytest.approx(20100.9108, rel=1e-7)
    assert run.mass_change < 1e-9
    table = np.genfromtxt("free_energy_1b.csv", delimiter=",", names=True)
    assert (table["time"][0], table["free_energy"][0]) == pytest.approx((0, 319.0433), rel=1e-5)


@pytest.mark.parametrize("flags", [slow("--cells 80 110 --steps 3 6 --end-time 1"), slow("")])
def test_pfhub_7(example, flags):
    run = example("pfhub_7_manufactured", flags)
    assert (run.space_order, run.time_order) == pytest.approx((3, 2), abs=0.25)


@pytest.mark.parametrize("flags", [slow("--cells 40 --side 32 --end-time 100"), slow("")])
def test_pfhub_8a(example, flags):
    run = example("pfhub_8a_nucleation", flags)
    assert run.radii[4.95][-1] < 0.1
    assert run.radii[5.05][-1] > 6
    grown = run.results[5.05]  # Against a fine radial solve.
    assert np.interp([0, 50, 100], grown.times, grown.energies) == pytest.approx([3.6435, 3.6208, 3.106], rel=0.02)


@pytest.mark.parametrize(("flags", "rows", "bound"), [("--cells 40 --end-time 1", 2, 0.01), slow("", 5, 0.005)])
def test_pfhub_2b(example, flags, rows, bound):
    run = example("pfhub_2b_ripening", flags)
    assert list(run.energies.values()) == pytest.approx(list(run.REFERENCE.values())[:rows], rel=bound)
    assert never_rises(run.result.energies)


@pytest.mark.parametrize(
    ("flags", "rows", "bound"), [("--end-time 100", 1, 0.03), slow("", 5, 0.03), slow("--accurate", 5, 0.01)]
)
def test_pfhub_3a(example, flags, rows, bound):
    errors = list(example("pfhub_3a_dendrite", flags).errors.values())
    assert np.shape(errors) == (rows, 2)
    assert np.abs(errors).max() < bound
    table = np.genfromtxt("pfhub_3a.csv", delimiter=",", names=True)
    assert table.dtype.names == ("time", "free_energy", "solid_fraction", "tip_position")


@pytest.mark.parametrize(("flags", "figures", "bound"), [("--levels 1 --end-time 1.2", 1, 0.1), slow("", 3, 0.02)])
def test_rising_bubble(example, flags, figures, bound):
    run = example("rising_bubble", flags)
    assert list(run.ours.values())[:figures] == pytest.approx(list(run.PUBLISHED.values())[:figures], rel=bound)
    assert np.ptp(run.masses) < 1e-10


def test_tutorial_runs_and_is_stored_without_output(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    checks = """
    assert abs(loss / law - 1) < 0.02
    assert abs(area(adaptive.u0) - area(stepper.u0)) < 0.02 * law
    assert adaptive.u0.function_space().dim() < stepper.u0.function_space().dim() / 4
    """
    notebook.cells.append(nbformat.v4.new_code_cell(checks))
    environment = {name: value for name, value in command()[1].items() if name != "MPLBACKEND"}
    nbclient.NotebookClient(notebook).execute(cwd=tmp_path, env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    shown = "".join(output.get("text", "") for output in outputs)
    assert "compiling" in shown
    assert "Warning" not in shown


@pytest.mark.parametrize("flags", ["--side 100 --end-time 40", slow("")])
def test_pfhub_8b(example, flags):
    run = example("pfhub_8b_avrami", flags)
    if not flags:
        assert run.exponent == pytest.approx(2, abs=0.2)
        return
    # One nucleus, which crosses a seam. Its front moves at nearly 3 √2 Δf = 1, less its curvature.
    radii = np.sqrt(run.solid[[19, 39]] * 100**2 / np.pi)
    assert np.diff(radii) / 20 == pytest.approx(1 - 1 / radii.mean(), rel=0.1)


@pytest.mark.slow
def test_alloy_ends_at_pycalphads_gap(example):
    pytest.importorskip("pycalphad")
    run = example("alloy_spinodal", "--side 40")
    assert run.ends == pytest.approx(run.gap, rel=0.01) and run.gap == pytest.approx([0.2201, 0.4915], abs=1e-4)


@pytest.mark.slow
def test_polycrystal(example):
    run = example("polycrystal")
    assert run.slope == pytest.approx(1, abs=0.1) and run.counts[-1] < 0.6 * run.first_count == 120
    assert run.areas[5:] == pytest.approx(np.polyval(run.line, run.times[5:]), rel=0.05)


def test_thermal_nucleation(example):
    run = example("thermal_nucleation", "--cells 48")
    assert run.result.reason == "event" and run.result.t > 50 and run.fractions[40.0] == 0
    assert run.measured == pytest.approx(run.expected, rel=0.1)


@pytest.mark.slow
def test_coarse_crack_has_its_tip_where_the_even_mesh_has(example):
    adaptive, even = (example("crack", f"--levels 3 {flag}").tips for flag in ("", "--even"))
    assert adaptive == pytest.approx(even, abs=0.04)


@pytest.mark.slow
def test_crack_grows_steadily_and_does_not_heal(example):
    tips = example("crack").tips
    assert np.diff(tips).min() >= 0 and tips[-1] > 1
    # Away from the ends, a strip under a constant load releases energy at a constant rate.
    assert np.diff(tips[10:20]) == pytest.approx(np.diff(tips[10:20]).mean(), rel=0.25)


@pytest.mark.slow
def test_fit_of_a_free_energy(example):
    with taping(False):
        assert max(map(abs, example("fit_free_energy").errors.values())) < 0.02


@pytest.mark.slow
def test_grain_growth(example):
    result = example("grain_growth", "--orientations 6 --grains 6 --side 96 --end-time 60").result
    assert result.remeshes and result.energies[-1] < result.energies[len(result.energies) // 2] < result.start_energy
