"""The refinement tree, the meshes that are made of it, and the transfers between them."""

import numpy as np
import pytest
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, any_ranks, one_rank, slow, three_ranks, values
from ufl.classes import CellOrientation

from firedrake_dln.remeshing.base_mesh import BaseMesh, sizes_of
from firedrake_dln.remeshing.nested_mesh import NestedMesh
from firedrake_dln.remeshing.nested_transfer import NestedTransfers
from firedrake_dln.remeshing.transfer import between_unrelated
from firedrake_dln.remeshing.tree import Marks, Tree

pytestmark, ANY_PARTITION = any_ranks, True


def random_tree(base, seed, generations, count=6):
    rng = np.random.default_rng(seed)
    places = rng.dirichlet(np.ones(base.dimension + 1), count)
    return Tree.meeting(
        base, Marks(rng.integers(len(base.sizes), size=count), places, np.full(count, generations)), 10**6
    )


def quality(corners):
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    return (sizes_of(corners) / longest) ** (corners.shape[1] - 1)


@pytest.mark.acceptance
@one_rank
@settings(max_examples=30)
@given(st.sampled_from([2, 3]), st.integers(0, 10**6), st.integers(1, 24))
def test_cells_conform_and_keep_their_quality(dimension, seed, generations):
    mesh = UnitSquareMesh(3, 3) if dimension == 2 else UnitCubeMesh(2, 2, 2)
    x = mesh.coordinates.dat.data
    x += np.random.default_rng(seed).uniform(-0.1, 0.1, x.shape)
    base = BaseMesh(mesh)
    tree = random_tree(base, seed, generations)
    corners, roots = tree.corners(tree.leaves), tree.roots[tree.leaves]
    assert np.bincount(roots, sizes_of(corners) ** dimension) == pytest.approx(base.sizes**dimension)
    assert (quality(corners) > quality(base.corners)[roots] / (3.1 if dimension == 2 else 12)).all()
    assert quality(corners).min() > quality(base.corners).min() / 4
    assert generations <= tree.generations[tree.leaves].max() < generations + dimension
    # A facet has one cell only if it lies in the boundary, so a hanging vertex would add to that area.
    fine = NestedMesh.of(tree).mesh
    assert assemble(1 * ds(fine)) == pytest.approx(assemble(1 * ds(mesh)), rel=1e-12)
    assert Tree.decoded(base, tree.encoded()).encoded() == tree.encoded()


@three_ranks
def test_gmsh_labels_are_inherited():
    mesh = Mesh(str(ROOT / "tests" / "data" / "two_materials.msh"))
    fine = NestedMesh.of(random_tree(BaseMesh(mesh), 0, 6)).mesh
    x, y = SpatialCoordinate(fine)
    found = [assemble(f) for f in (x * dx(11), x * dx(12), y * ds(21), x * ds(22), avg(x * y) * dS(23))]
    assert found == pytest.approx([0.5, 1.5, 0.5, 2, 0.5])


def test_tree_does_not_depend_on_the_ranks():
    trees = [random_tree(BaseMesh(UnitCubeMesh(2, 2, 2, comm=comm)), 1, 6) for comm in (COMM_WORLD, COMM_SELF)]
    assert np.array_equal(*(tree.corners(tree.leaves) for tree in trees))


def test_point_moves_across_a_periodic_seam():
    base = BaseMesh(PeriodicUnitSquareMesh(4, 4))
    cells, places = base.moved(*base.locate(np.array([[0.9, 0.8]])), np.array([[0.25, 0.6]]))
    assert places[0] @ base.corners[cells[0]] == pytest.approx([0.15, 0.4])


def carried(field, old, new):
    result = Function(FunctionSpace(new.mesh, field.ufl_element()))
    NestedTransfers(old, new).between(field.function_space(), result.function_space())(field, result)
    return result


def random_field(V):
    u = Function(V)
    u.dat.data_wo[...] = np.random.default_rng(V.comm.rank).standard_normal(u.dat.data_ro.shape)
    return u


def oriented_sphere():
    mesh = UnitIcosahedralSphereMesh(0)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    return mesh


SQUARE, CUBE = lambda: UnitSquareMesh(2, 2), lambda: UnitCubeMesh(1, 1, 1)


@pytest.mark.parametrize(
    ("mesh", "space"),
    [
        (lambda: UnitIntervalMesh(3), lambda mesh: FunctionSpace(mesh, "CG", 4)),
        (lambda: PeriodicUnitSquareMesh(3, 3), lambda mesh: FunctionSpace(mesh, "CG", 2)),
        (SQUARE, lambda mesh: FunctionSpace(mesh, "DG", 1, variant="integral")),
        (SQUARE, lambda mesh: TensorFunctionSpace(mesh, "CG", 1, symmetry=True)),
        (SQUARE, lambda mesh: FunctionSpace(mesh, "RT", 1)),
        (CUBE, lambda mesh: FunctionSpace(mesh, "CG", 2)),
        slow(CUBE, lambda mesh: FunctionSpace(mesh, "N1curl", 2)),
        slow(oriented_sphere, lambda mesh: FunctionSpace(mesh, "RT", 1)),
        slow(SQUARE, lambda mesh: FunctionSpace(mesh, "BDM", 2)),
        slow(SQUARE, lambda mesh: FunctionSpace(mesh, "Bernstein", 2)),
        slow(SQUARE, lambda mesh: FunctionSpace(mesh, "Regge", 1)),
    ],
)
def test_refining_is_exact_and_coarsening_undoes_it(mesh, space):
    base = BaseMesh(mesh())
    coarse = NestedMesh.of(random_tree(base, 0, 2, 2))
    fine = NestedMesh.of(random_tree(base, 0, 5, 2).refined() if base.dimension < 3 else coarse.tree.refined())
    if base.dimension < 3:
        fine = NestedMesh.of(
            Tree.meeting(
                base,
                Marks.joined([t.marks(t.leaves, t.generations[t.leaves]) for t in (coarse.tree, fine.tree)]),
                10**6,
            )
        )
    u = random_field(space(coarse.mesh))
    refined = carried(u, coarse, fine)
    moments = [
        [assemble(inner(f, f) * SpatialCoordinate(f.function_space().mesh())[0] ** n * dx) for n in (0, 1)]
        for f in (u, refined)
    ]
    assert moments[1] == pytest.approx(moments[0], rel=1e-10)
    assert values(carried(refined, fine, coarse)) == pytest.approx(values(u), abs=1e-9)


@pytest.mark.acceptance(but=["<lambda>-RT-1"])
@pytest.mark.parametrize(
    ("mesh", "family", "degree"),
    [(SQUARE, "RT", 1), slow(SQUARE, "RT", 2), (SQUARE, "N1curl", 1), slow(CUBE, "N1curl", 1)],
)
def test_coarsening_keeps_a_field_free_of_divergence_or_curl(mesh, family, degree):
    base = BaseMesh(mesh())
    fine, coarse = (NestedMesh.of(random_tree(base, seed, generations)) for seed, generations in ((0, 9), (1, 3)))
    potential, derivative = random_field(FunctionSpace(fine.mesh, "CG", degree)), div if family == "RT" else curl
    field = Function(FunctionSpace(fine.mesh, family, degree)).interpolate(
        (curl if family == "RT" else grad)(potential)
    )
    result = carried(field, fine, coarse)
    assert norm(derivative(result)) < 1e-11 * norm(result)
    assert norm(result) > 0.1 * norm(field)


@pytest.mark.acceptance(but=["nested-CG-1-0", "unrelated-CG-1-0"])
@pytest.mark.parametrize(("family", "degree", "rank"), [("CG", 1, 0), ("CG", 2, 1), ("CR", 1, 0), ("BDM", 1, 1)])
@pytest.mark.parametrize("way", ["nested", "unrelated"])
def test_restricted_space_keeps_a_linear_field(way, family, degree, rank):
    def space(mesh):
        V = (VectorFunctionSpace if rank and family == "CG" else FunctionSpace)(mesh, family, degree)
        return RestrictedFunctionSpace(V, boundary_set=[1, 4])

    def linear(mesh):
        x, y = SpatialCoordinate(mesh)
        return as_vector([1 + x - 2 * y, 3 * x + y]) if rank else 1 + x - 2 * y

    base = BaseMesh(SQUARE())
    old, new = (NestedMesh.of(random_tree(base, seed, 4)) for seed in (0, 1))
    u, result = Function(space(old.mesh)).interpolate(linear(old.mesh)), Function(space(new.mesh))
    between = NestedTransfers(old, new).between if way == "nested" else between_unrelated
    between(u.function_space(), result.function_space())(u, result)
    assert norm(result - linear(new.mesh)) < 1e-8


@pytest.mark.acceptance(but=["<lambda>-1-alfeld"])
@pytest.mark.parametrize(
    ("mesh", "degree", "variant"),
    [
        (SQUARE, 0, "alfeld"),
        (SQUARE, 1, "alfeld"),
        (SQUARE, 1, "iso"),
        slow(SQUARE, 0, "powell-sabin"),
        slow(CUBE, 2, "alfeld"),
    ],
)
def test_discontinuous_field_on_split_cells(mesh, degree, variant):
    base = BaseMesh(mesh())
    old, new = (NestedMesh.of(random_tree(base, seed, 4, 2)) for seed in (0, 1))
    V = FunctionSpace(old.mesh, "DG", degree, variant=variant)
    before, after = (1 + degree * SpatialCoordinate(side.mesh)[0] for side in (old, new))
    assert norm(carried(Function(V).interpolate(before), old, new) - after) < 1e-11
    u = random_field(V)
    assert values(carried(u, old, old)) == pytest.approx(values(u), abs=1e-10)
    coarse = carried(u, old, NestedMesh.of_base(base))
    assert assemble(coarse * dx) == pytest.approx(assemble(u * dx), abs=1e-12)
    assert norm(coarse) < norm(u)


@pytest.mark.parametrize("sign", [1, -1])
def test_curve_in_space_keeps_its_orientation(sign):
    line = UnitIntervalMesh(4)
    (s,) = SpatialCoordinate(line)
    curve = Mesh(Function(VectorFunctionSpace(line, "CG", 1, dim=3)).interpolate(as_vector([s, s * s, 2 * s])))
    curve.init_cell_orientations(Constant([sign, 0, 0]))
    fine = NestedMesh.of(random_tree(BaseMesh(curve), 0, 3)).mesh
    tangent = CellOrientation(fine) * Jacobian(fine)[:, 0] / CellVolume(fine)
    assert [assemble(tangent[i] * dx) for i in (0, 2)] == pytest.approx([sign, 2 * sign])
