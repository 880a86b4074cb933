"""Random expressions with derivatives and vectors, sensible or not, and equations made of them."""

import fespde as fs

_SCALARS = [*"uuuvvxyzta01", "2.5", "1e300", "pi", "u_x", "u_y", "v_z", "u_xx", "u_t", "x_x"]
_FORMS = {
    "scalar": (
        *("S + S", "S - S", "S*S", "S*S", "(S)/(S)", "(S)**(S)", "(S)**2", "-(S)", "sin(S)"),
        *("sqrt(S)", "abs(S)", "log(S)", "max(S, S)", "where(S > S, S, S)", "sign(S)"),
        *("div(V)", "div(V)", "laplace(S)", "laplace(S)", "dot(V, V)", "dot(V, V)"),
        *("(V)[0]", "div(V, V)", "grad", "dot(V)", "laplace()", "Δ(S)", "∇·(V)"),
    ),
    "vector": (
        *("grad(S)", "grad(S)", "grad(S)", "(S)*(V)", "(V)/(S)", "V + V", "-(V)", "[S]", "[S, S]"),
        *("[S, S]", "(S, S)", "[S, S, S]", "[]", "[V, V]", "where(S > S, V, V)", "∇(S)"),
    ),
}


def expression(rng, depth=3, kind="scalar"):
    if rng.random() < 0.06:
        kind = "vector" if kind == "scalar" else "scalar"
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(_SCALARS if kind == "scalar" else ["grad(u)", "grad(v)", "[1, x]"])
    kinds = {"S": "scalar", "V": "vector"}
    form = rng.choice(_FORMS[kind])
    return "".join(expression(rng, depth - 1, kinds[c]) if c in kinds else c for c in form)


def read_equation(text, rng):
    """Put `text` in one place of an SPDE or a System, and form all that a method would ask for."""
    place, dimension = rng.choice([0, 0, 0, 1, 2, 3, 4, 5]), rng.choice([1, 2, 2, 3])
    given = ["laplace(u)", "u", "1", "1", "u", "0"]
    given[place] = text
    drift, diffusion, other, initial, observable, value = given
    shared = {"noise": fs.LaplacianNoise(2, 2), "boundary": fs.Dirichlet(value)}
    if rng.random() < 0.5:
        equation = fs.SPDE(
            drift, diffusion, initial, diffusivity=other, parameters={"a": 2, "v": 3}, **shared
        )
    else:
        shared |= {"diffusion": {"u": diffusion}, "auxiliary": {"v": other}}
        equation = fs.System({"u": drift}, {"u": initial}, parameters={"a": 2}, **shared)
    equation.describe()
    equation.terms(dimension)
    equation.integrand("observable", observable, dimension)
    fs.Spectral([(0, 1)] * dimension, 2).footprint(equation)
