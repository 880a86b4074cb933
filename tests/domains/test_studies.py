"""Spatial studies on a mesh file."""

import pytest
from support.meshes import gmsh_session

import fespde as fs


@pytest.fixture(scope="module")
def disc(tmp_path_factory):
    path = tmp_path_factory.mktemp("disc") / "disc.msh"
    with gmsh_session(MeshSizeMax=0.5) as gmsh:
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    return path


# The disc's eigenvalues come in pairs. With a basis of its own, a level would not converge at all.
@pytest.mark.slow
@pytest.mark.parametrize("noise", [fs.LaplacianNoise(5, 1), fs.KernelNoise("gaussian", 5)])
def test_the_levels_share_one_basis_and_converge_with_order_two(disc, noise, eigenpair_cache):
    equation = fs.SPDE("u - u**3", "u/2", 1, noise=noise, diffusivity=0.1, boundary="neumann")
    run = {"t_end": 0.25, "steps": 4, "paths": 64, "seed": 1, "p": [2]}
    space = fs.FiniteElements(disc)
    study = fs.convergence(equation, space, refine="space", levels=[1, 2, 4], reference=16, **run)
    assert study.order(2).estimate == pytest.approx(2, abs=0.2)
    assert len([*eigenpair_cache.glob("eigenpairs*/*.npz")]) == isinstance(noise, fs.LaplacianNoise)


def test_a_level_has_the_files_domain(disc):
    space = fs.FiniteElements(disc)
    coarse, fine = space.triangulation, space.with_resolution(4).triangulation
    assert len(fine.cells) == 16 * len(coarse.cells)
    assert fine.measures.sum() == pytest.approx(coarse.measures.sum(), rel=1e-13)
    with pytest.raises(fs.InputError, match="powers of two"):
        space.with_resolution(3)
