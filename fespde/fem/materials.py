"""An equation's materials on a mesh that has cell tags."""

from dataclasses import replace

import numpy as np
import sympy

from fespde.equations.materials import regions_in
from fespde.equations.terms import Term, Terms
from fespde.errors import InputError, suggestion
from fespde.expressions.calculus import replaced
from fespde.expressions.primitives import EQUAL
from fespde.expressions.symbols import MATERIAL
from fespde.mesh.triangulation import Triangulation, materials_of


def with_tags(terms: Terms, mesh: Triangulation) -> Terms:
    """Collective. With each region written in MATERIAL. Refuses what the mesh lacks."""
    every = sympy.Tuple(*(each.integrand for each in (*terms.drift, *terms.noise)))
    regions = regions_in(every)
    if not (regions or every.has(MATERIAL)):
        return terms
    team, indicators = mesh.team, {}
    with team.together():
        tags = materials_of(mesh)
    for symbol, name in regions.items():
        start = f"the form has dx({name!r})"
        if name not in mesh.regions:
            advice = suggestion(name, sorted(mesh.regions))
            raise InputError(f"{start}, a material that the mesh does not have. {advice}", "drift")
        own = np.unique(np.concatenate(team.collect(np.unique(tags[mesh.regions[name]]))))
        if team.anywhere(np.isin(tags, own).sum() != len(mesh.regions[name])):
            raise InputError(f"{start}, whose cells have no tag of their own. Tag them.", "drift")
        indicators[symbol] = sympy.Add(*(EQUAL.inert(MATERIAL, sympy.Integer(k)) for k in own))

    def written(term: Term) -> Term:
        return replace(term, integrand=replaced(term.integrand, indicators))

    return Terms(tuple(map(written, terms.drift)), tuple(map(written, terms.noise)))
