"""One path of a problem that is discrete in space, M dU = F(t, U) dt + G(t, U) dW.

States and loads have the shape (fields, unknowns). Every matrix that is solved with is dense.
"""

from functools import cache

import numpy as np
import sympy
from generated.problem import AXES, integral, parsed, symbol
from generated.spaces import VERTICES, WHITE, Eigenfunctions, Elements, Waves
from generated.terms import Term
from scipy.sparse import diags_array, issparse


@cache
def _compiled(expression):
    """The names in an expression, its integrals' integrands, and a function of both."""
    integrals = {each: sympy.Dummy() for each in expression.atoms(integral)}
    plain = expression.xreplace(integrals)
    symbols = sorted(plain.free_symbols - set(integrals.values()), key=str)
    function = sympy.lambdify([*symbols, *integrals.values()], plain, "numpy", docstring_limit=0)
    return [each.name for each in symbols], [each.args[0] for each in integrals], function


def _order(name):
    """The place in a table's basis: 0 for `u`, 1 for `u_x`, and so on."""
    return 1 + AXES.index(name[-1]) if "_" in name else 0


def _place(term):
    return 0 if term.axis is None else 1 + term.axis


def _gram(test, weights, trial):
    product = test.T @ (diags_array(weights) @ trial)
    return product.toarray() if issparse(product) else product


@cache
def _degree(expression, linear):
    """UFL's estimate of a degree, and whether the expression is a polynomial of that degree."""
    if expression.is_Symbol:
        return 2 if "__" in expression.name else int(expression.name in linear), True
    parts = [_degree(each, linear) for each in expression.args]
    degrees, polynomial = [each[0] for each in parts], all(each[1] for each in parts)
    if not any(degrees) or expression.func is integral:
        return 0, True
    if expression.is_Add or expression.is_Mul:
        return (max if expression.is_Add else sum)(degrees), polynomial
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return degrees[0] * int(expression.exp), polynomial
    return max(degrees) + 2, False


class Discretisation:
    """What all paths share: the rule of each term, the mass matrix and the noises' modes.

    Given `degree_offset`, a term that fespde cannot integrate exactly gets a rule whose degree is
    fespde's plus that number. The change that this makes is a measure of fespde's quadrature error.
    """

    def __init__(self, problem, space, degree_offset=None):
        self.problem, self.space, self.degree_offset = problem, space, degree_offset
        self.elements, self.lumped = isinstance(space, Elements), problem.mass == "lumped"
        self.table, self.modes = cache(self._table), cache(self._modes)
        self.has_inexact_terms = False
        table = space.table(VERTICES if self.lumped else None)
        self.mass = _gram(table.basis[0], table.weights, table.basis[0])
        counts = [self._count(j) for j in range(len(problem.processes))]
        self.motions = [slice(sum(counts[:j]), sum(counts[: j + 1])) for j in range(len(counts))]
        self.motion_count = sum(counts)

    def _count(self, process):
        covariance = self.problem.processes[process].covariance
        if covariance.kind != "white":
            return covariance.modes
        return self.space.cells.size if self.elements else len(self._white(process).eigenvalues)

    def _white(self, process):
        """The space's own modes, or for a conserved noise those that span their derivatives."""
        field = self.problem.fields[self.problem.processes[process].field]
        kinds, counts = field.kinds, list(self.problem.resolution)
        for term in field.noise:
            if term.process == process and term.axis is not None:
                swapped = {"dirichlet": "neumann", "neumann": "dirichlet", "periodic": "periodic"}
                kinds[term.axis] = swapped[kinds[term.axis]]
                counts[term.axis] += 1
        return Eigenfunctions(self.problem.bounds, kinds, counts)

    def _table(self, term):
        problem, names = self.problem, _compiled(term.integrand)[0]
        noises = [problem.processes[int(name[1])].covariance for name in names if name[0] == "W"]
        if self.elements and any(each.kind == "white" for each in noises):
            return self.space.table(VERTICES if self.lumped else WHITE)
        if self.lumped and term.axis is None:
            return self.space.table(VERTICES, term.side)
        # The first mode of a series is drawn linear, so it needs no more than a P1 function does.
        sampled = problem.noise_at == "quadrature" and any(each.modes > 1 for each in noises)
        linear = (*AXES, *problem.names, *(f"W{j}" for j in range(len(problem.processes))))
        if isinstance(self.space, Waves):
            linear = tuple(name for name in names if name.split("_")[0] in problem.names)
        if problem.writing == "SODE" or (_degree(term.integrand, linear)[1] and not sampled):
            return self.space.table(None, term.side)
        self.has_inexact_terms = True
        if self.degree_offset is None:
            return self.space.table(None, term.side)
        ruling = term.integrand if term.ruled_by is None else term.ruled_by
        degree = min(_degree(ruling, linear)[0] + (term.axis is None), 8)
        # A sampled noise adds to the degree what resolves its shortest wave.
        return self.space.table(max(degree + self.degree_offset, 2) + 4 * sampled, term.side)

    def _modes(self, process, table):
        """The functions √λ_k g_k at a table's points, and then each of their derivatives."""
        if self.problem.processes[process].covariance.kind == "white" and self.elements:
            return [np.diag(table.weights**-0.5)]
        if not self.elements or self.problem.noise_at == "quadrature":
            return self._series(process, table.points)
        fine = self.space.table(None)
        loads = fine.basis[0].T @ (fine.weights[:, None] * self._series(process, fine.points)[0])
        projected = np.linalg.solve(_gram(fine.basis[0], fine.weights, fine.basis[0]), loads)
        return [each @ projected for each in table.basis]

    def _series(self, process, points):
        problem = self.problem
        covariance, field = problem.processes[process].covariance, problem.processes[process].field
        if covariance.kind == "motion":
            return [np.ones((1, 1))]
        if covariance.kind == "white":
            return self._white(process).at(points)
        if covariance.kind == "laplacian":
            counts = [covariance.modes] * problem.dimension
            functions = Eigenfunctions(problem.bounds, problem.fields[field].kinds, counts)
            kept = functions.lowest(covariance.modes)
            mu = functions.eigenvalues[kept]
            variances = (mu / mu[0] if mu[0] else 1 + mu / mu[1]) ** -covariance.decay
            return [each * np.sqrt(variances) for each in functions.at(points, kept)]

        def column(expression):
            names, _, function = _compiled(expression)
            return function(*(points[:, AXES.index(x)] for x in names)) + np.zeros(len(points))

        functions = [parsed(text) for text in covariance.functions]
        slopes = [[g.diff(symbol(x)) for g in functions] for x in AXES[: problem.dimension]]
        roots = np.sqrt(covariance.eigenvalues)
        return [roots * np.transpose([*map(column, each)]) for each in (functions, *slopes)]


class Path:
    """The operators of one path, whose parameters have the given values."""

    def __init__(self, discretisation, parameters):
        self.discretisation, self.parameters = discretisation, parameters
        self.problem, self.space = discretisation.problem, discretisation.space
        self.evolves = np.array([not field.auxiliary for field in self.problem.fields])
        self.shape = len(self.evolves), self.space.size

    def _arguments(self, expression, table, state, given):
        """The values at a table's points of the names and integrals that an expression has."""
        own, fields = self.discretisation, self.problem.names

        def value(name):
            if name in given or name in self.parameters:
                return (self.parameters | given)[name]
            if name in AXES:
                return table.points[:, AXES.index(name)]
            if name == "material":
                return table.material
            if name[0] != "W":
                return table.basis[_order(name)] @ state[fields.index(name.split("_")[0])]
            modes = [own.modes(int(name[1]), table)[_order(each)] for each in name.split("__")]
            if len(modes) == 2:
                return (modes[0] * modes[1]).sum(axis=1)
            return modes[0] @ given["increments"][own.motions[int(name[1])]]

        names, integrands, _ = _compiled(expression)
        integrals = [self.integral(f, own.table(Term(0, f)), state, **given) for f in integrands]
        return [*map(value, names), *integrals]

    def values(self, expression, table, state, **given):
        values = _compiled(expression)[2](*self._arguments(expression, table, state, given))
        return values + np.zeros(len(table.weights))

    def integral(self, expression, table, state, **given):
        return table.weights @ self.values(expression, table, state, **given)

    def mass(self, state):
        return self.evolves[:, None] * (state @ self.discretisation.mass)

    def load(self, terms, state, **given):
        """The terms for each test function, given `t`, and `tau` and `increments` if they occur."""
        load = np.zeros(self.shape)
        for term in terms:
            table = self.discretisation.table(term)
            values = self.values(term.integrand, table, state, **given)
            load[term.field] += table.basis[_place(term)].T @ (table.weights * values)
        return load

    def jacobian(self, terms, state, t):
        """The load's derivative with the integrals held, by a complex step at each point."""
        jacobian, fields = np.zeros(self.shape * 2), self.problem.names
        for term in terms:
            table, (names, _, function) = self.discretisation.table(term), _compiled(term.integrand)
            arguments = self._arguments(term.integrand, table, state, {"t": t})
            for i, name in enumerate(names):
                if (field := name.split("_")[0]) in fields:
                    moved = [*arguments[:i], arguments[i] + 1e-30j, *arguments[i + 1 :]]
                    weights = table.weights * function(*moved).imag / 1e-30
                    block = _gram(table.basis[_place(term)], weights, table.basis[_order(name)])
                    jacobian[term.field, :, fields.index(field)] += block
        return jacobian.reshape(state.size, state.size)

    def mass_matrix(self):
        return np.kron(np.diag(self.evolves), self.discretisation.mass)

    def constrained(self, state, t):
        """The state with its Dirichlet values of the time t, and a flat mask of the others."""
        state, free = state.copy(), np.ones(self.shape, bool)
        for i, field in enumerate(self.problem.fields):
            for each in field.boundary:
                if each.kind == "dirichlet" and self.discretisation.elements:
                    fixed = self.space.unknowns_on(each.side)
                    state[i, fixed] = self._at_nodes(each.value, t)[fixed]
                    free[i, fixed] = False
        return state, free.ravel()

    def _at_nodes(self, text, t):
        return self.values(parsed(text), self.space.at(self.space.places), None, t=t)

    def solve(self, terms, known, a, t, guess):
        """Newton's method for M U − a F(t, U) = known, and F(t, U) = 0 for auxiliary fields."""
        state, free = self.constrained(guess, t)
        weights = np.where(self.evolves, a, 1.0)[:, None] * np.ones(self.shape)
        terms = [term for term in terms if weights[term.field].any()]
        known = self.evolves[:, None] * known
        for iteration in range(100):
            residual = self.mass(state) - weights * self.load(terms, state, t=t) - known
            if iteration < 2 or iteration % 4 == 0:  # Near the root the Jacobian hardly changes.
                matrix = self.mass_matrix() - weights.reshape(-1, 1) * self.jacobian(
                    terms, state, t
                )
            change = np.linalg.solve(matrix[np.ix_(free, free)], residual.ravel()[free])
            state.reshape(-1)[free] -= change
            if abs(change).max(initial=0) < 1e-13 * max(1, abs(state).max()):
                return state
        raise ArithmeticError("The dense solver's Newton iteration has not converged.")

    def initial_load(self):
        """The load whose solution with the mass matrix is the initial state."""
        table, load = self.space.table(None), np.zeros(self.shape)
        for i, field in enumerate(self.problem.fields):
            if field.nodal:
                nodal = np.tile(self._at_nodes(field.initial, 0), (len(load), 1))
                load[i] = self.mass(self.constrained(nodal, 0)[0])[i]
            else:
                values = self.values(parsed(field.initial), table, None)
                load[i] = table.basis[0].T @ (table.weights * values)
        return load
