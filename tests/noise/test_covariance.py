"""The increments that noise gives have the covariance which Firedrake's own matrices say."""

import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from support import acceptance, clock, march, values

from firedrake_dln import Langevin, TimeStepper, WhiteNoise

LUMPED, STEP = dx(scheme="KMV", degree=1), 0.1


def distorted(mesh):
    x = mesh.coordinates.dat.data
    x[:] = 3 * x + x**2 * (x[:, ::-1] if x.ndim > 1 else 1)
    return mesh


MESHES = {
    "interval": lambda: distorted(UnitIntervalMesh(3)),
    "triangles": lambda: distorted(UnitSquareMesh(2, 1)),
    "quadrilaterals": lambda: distorted(UnitSquareMesh(2, 1, quadrilateral=True)),
    "tetrahedra": lambda: distorted(UnitCubeMesh(1, 1, 1)),
    "hexahedra": lambda: UnitCubeMesh(2, 1, 1, hexahedral=True),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(1, 1), 2),
    "sphere": lambda: UnitOctahedralSphereMesh(0),
}


def dense(form):
    return assemble(form, mat_type="aij").petscmat[:, :]


def assert_covariance(F, u, mass, expected):
    """The whitened increments must have the spectrum of Marchenko and Pastur, and the right trace."""
    count, (sizes, vectors) = 25 * u.function_space().dim() + 200, np.linalg.eigh(dense(expected))
    is_kept = sizes > 1e-12 * sizes.max()
    levels = march(TimeStepper(F, Langevin(), *clock(), u), [STEP] * count, lambda: values(u))
    loads = np.diff(levels, axis=0) @ dense(mass) @ vectors / np.sqrt(STEP)
    assert abs(loads[:, ~is_kept]).max(initial=0) < 1e-12 * abs(loads).max() * count**0.5  # What is conserved.
    spectrum = np.linalg.svd(loads[:, is_kept] / np.sqrt(sizes[is_kept] * count), compute_uv=False)
    assert abs(spectrum - 1).max() < (np.sqrt(len(spectrum)) + 2) / np.sqrt(count)
    assert np.mean(spectrum**2) == pytest.approx(1, abs=4 * np.sqrt(2 / count / len(spectrum)))


@acceptance(but=["interval-CG-3", "triangles-CG-2"])
@pytest.mark.parametrize(
    ("cells", "family", "degree"),
    [
        *[("interval", "CG", 3), ("interval", "DG", 0), ("triangles", "CG", 2), ("triangles", "DG", 1)],
        *[("quadrilaterals", "CG", 2), ("tetrahedra", "CG", 2), ("tetrahedra", "CG", 3), ("prisms", "CG", 1)],
        *[("sphere", "CG", 1), ("hexahedra", "CG", 1)],
    ],
)
def test_force(cells, family, degree):
    V = FunctionSpace(mesh := MESHES[cells](), family, degree)
    u, v, w = Function(V), TestFunction(V), TrialFunction(V)
    assert_covariance((Dt(u) - WhiteNoise(mesh)) * v * dx, u, w * v * dx, w * v * dx)


@acceptance(but=["triangles"])
@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals", "tetrahedra", "hexahedra"])
def test_lumped_mass_gives_its_rule_to_the_noise(cells):
    V = FunctionSpace(mesh := MESHES[cells](), "CG", 1)
    u, v, w = Function(V), TestFunction(V), TrialFunction(V)
    assert_covariance(Dt(u) * v * LUMPED - WhiteNoise(mesh) * v * dx, u, w * v * LUMPED, w * v * LUMPED)


def test_flux_with_a_factor_conserves():
    V = FunctionSpace(mesh := MESHES["triangles"](), "CG", 2)
    u, v, w, mobility = Function(V), TestFunction(V), TrialFunction(V), 0.1 + SpatialCoordinate(mesh)[0] ** 2
    F = Dt(u) * v * dx + sqrt(mobility) * inner(WhiteNoise(mesh, (2,)), grad(v)) * dx
    assert_covariance(F, u, w * v * dx, mobility * inner(grad(w), grad(v)) * dx)


@acceptance(but=["triangles"])
@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals"])
def test_cells_do_not_share_the_points_of_a_lumped_rule(cells):
    V = FunctionSpace(mesh := MESHES[cells](), "CG", 1)
    u, v, w = Function(V), TestFunction(V), TrialFunction(V)
    F = (Dt(u) * v + inner(WhiteNoise(mesh, (2,)), grad(v))) * LUMPED
    assert_covariance(F, u, w * v * LUMPED, inner(grad(w), grad(v)) * LUMPED)


@acceptance
def test_macro_element():
    V = FunctionSpace(mesh := MESHES["triangles"](), "CG", 1, variant="iso")
    u, v, w = Function(V), TestFunction(V), TrialFunction(V)
    assert_covariance((Dt(u) - WhiteNoise(mesh)) * v * dx, u, w * v * dx, w * v * dx)


def test_factor_that_jumps_within_a_cell_gets_the_rule_of_its_friction():
    V = FunctionSpace(mesh := UnitIntervalMesh(2), "CG", 1)
    u, v, w, (x,) = Function(V), TestFunction(V), TrialFunction(V), SpatialCoordinate(mesh)
    friction = conditional(abs(x - 0.25) < 0.05, 100, 1)
    F = (friction * Dt(u) + Constant(0) * u**3 - sqrt(friction) * WhiteNoise(mesh)) * v * dx
    assert_covariance(F, u, friction * w * v * dx(degree=4), friction * w * v * dx(degree=4))


@acceptance
def test_mixed_method_with_a_lumped_flux():
    mesh = IntervalMesh(400, 400.0)
    z = Function(Z := FunctionSpace(mesh, "DG", 0) * FunctionSpace(mesh, "CG", 1))
    (c, j), (q, k) = split(z), TestFunctions(Z)
    F = ((Dt(c) + j.dx(0)) * q - c * k.dx(0) - sqrt(2) * WhiteNoise(mesh) * k) * dx + j * k * LUMPED
    variances = march(TimeStepper(F, Langevin(), *clock(), z), [1.0] * 300, lambda: values(z)[:400].var())
    assert variances[100:].mean() == pytest.approx(1, abs=0.06)  # The longest waves are still filling.


def test_several_rules_get_a_warning():
    V = FunctionSpace(mesh := UnitIntervalMesh(2), "CG", 1)
    u, v = Function(V), TestFunction(V)
    with pytest.warns(RuntimeWarning, match="a WhiteNoise each"):
        noises = WhiteNoise(mesh) + WhiteNoise(mesh, seed=1)
        TimeStepper(Dt(u) * v * LUMPED + (Dt(u) - noises) * v * dx, Langevin(), *clock(), u)
    xi = WhiteNoise(mesh, (2,))
    with pytest.raises(ValueError, match="different quadrature"):
        F = Dt(u) * v * LUMPED + (xi[0] * v + (xi[1] + u.dx(0)) * v.dx(0)) * dx
        TimeStepper(F, Langevin(), *clock(), u)
    z, xi, (p, q) = Function(V * V), WhiteNoise(mesh, (2,)), TestFunctions(V * V)
    with pytest.raises(ValueError, match="different quadrature"):
        TimeStepper((Dt(z[0]) - xi[0]) * p * LUMPED + (Dt(z[1]) - xi[1]) * q * dx, Langevin(), *clock(), z)


@acceptance
def test_noises_that_are_shared_and_that_are_not():
    V = FunctionSpace(mesh := MESHES["interval"](), "CG", 1)
    z = Function(Z := V * VectorFunctionSpace(mesh, "CG", 2, dim=2))
    shared, own, test, trial = WhiteNoise(mesh), WhiteNoise(mesh, (2,), seed=1), TestFunction(Z), TrialFunction(Z)
    F = inner(Dt(z) - as_vector([shared, own[0] - shared, 2 * own[1]]), test) * dx
    expected = (trial[0] - trial[1]) * (test[0] - test[1]) + trial[1] * test[1] + 4 * trial[2] * test[2]
    assert_covariance(F, z, inner(trial, test) * dx, expected * dx)
