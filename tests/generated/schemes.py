"""The dense solver's time steps, from the table of schemes in docs/numerics.md."""

from functools import cached_property

import numpy as np
from generated import terms
from generated.problem import diffusive_flux, names_in
from scipy.integrate import solve_ivp
from scipy.linalg import eigh


class Stepper:
    """The steps of one problem's scheme. The drift is F = A + B, of fluxes A and reactions B."""

    def __init__(self, problem):
        self.problem, self.drift = problem, terms.drift_terms(problem)
        self.reactions = [each for each in self.drift if terms.is_reaction(each, problem)]
        self.fluxes = [each for each in self.drift if not terms.is_reaction(each, problem)]
        self.noise = terms.noise_terms(problem)
        if problem.scheme == "milstein":
            self.noise += terms.milstein_terms(problem)

    @cached_property
    def tamed(self):
        return terms.tamed(self.reactions, self.problem)

    def states(self, path, step_sizes, increments):
        """The state of a path at the start and after each step."""
        states = [path.solve(self.fluxes, path.initial_load(), 0, 0, np.zeros(path.shape))]
        t, history = 0.0, {}
        for tau, own in zip(step_sizes, increments, strict=True):
            states.append(self._step(path, states[-1], t, tau, own, history))
            t += tau
        return states

    def _step(self, path, u, t, tau, increments, history):
        scheme = self.problem.scheme
        if scheme == "splitting":
            u = self._flow(path, u, t, tau)
        noise = path.load(self.noise, u, t=t, tau=tau, increments=increments)
        known = path.mass(u) + noise
        if scheme == "bdf2":
            # The history is kept by step size, since after a change of that BDF2 begins again.
            earlier = history.get(tau)
            history.clear()
            history[tau] = known
            if earlier is not None:
                known = (4 * path.mass(u) + 3 * noise - earlier) / 3
                return path.solve(self.drift, known, 2 * tau / 3, t + tau, u)
        if scheme in ("backward_euler", "milstein", "bdf2"):
            return path.solve(self.drift, known, tau, t + tau, u)
        if scheme == "crank_nicolson" or scheme.startswith("theta"):
            theta = 0.5 if scheme == "crank_nicolson" else float(scheme[len("theta(") : -1])
            known += (1 - theta) * tau * path.load(self.drift, u, t=t)
            return path.solve(self.drift, known, theta * tau, t + tau, u)
        explicit = {
            "splitting": lambda: [],
            "explicit_euler": lambda: self.reactions,
            "linearly_implicit_euler": lambda: self.reactions,
            "tamed_euler": lambda: self.tamed,
            "tamed_linearly_implicit_euler": lambda: self.tamed,
            "exponential": lambda: self.tamed,
        }[scheme]()
        reaction = path.load(explicit, u, t=t, tau=tau)
        if scheme == "exponential":
            return self._exponential(path, u, t, tau, reaction, noise)
        return path.solve(self.fluxes, known + tau * reaction, tau, t + tau, u)

    def _flow(self, path, u, t, tau):
        """The flow of the reaction. Boundary data and auxiliary equations stay at the time t."""

        def state(load):
            return path.solve(self.fluxes, load.reshape(u.shape), 0, t, u)

        def rate(time, load):
            return path.load(self.reactions, state(load), t=time).ravel()

        closed = terms.closed_flow(self.reactions, self.problem, tau)
        if closed is not None:
            return state(path.mass(u) + path.load(closed, u, t=t))
        options = {"rtol": 1e-11, "atol": 1e-13, "first_step": tau * (1 - 1e-12)}
        flow = solve_ivp(rate, (t, t + tau), path.mass(u).ravel(), "DOP853", **options)
        return state(flow.y[:, -1])

    def _exponential(self, path, u, t, tau, reaction, noise):
        """Since e^Z U = U + φ(Z) Z U, the step adds φ(Z) M⁻¹ τ (A + B̃) and ψ(Z) M⁻¹ G to U.

        The boundary data are those of the step's end throughout.
        """
        u = path.solve([], path.mass(u), 0, t + tau, u)
        free = path.constrained(u, t + tau)[1]
        stiffness, mass = path.jacobian(self.fluxes, u, t), path.mass_matrix()
        z, vectors = eigh(tau * stiffness[np.ix_(free, free)], mass[np.ix_(free, free)])
        drift = tau * (path.load(self.fluxes, u, t=t + tau) + reaction)
        psi = np.sqrt(_phi(2 * z)) if self._acts_mode_by_mode() else _phi(z)
        drift, noise = (vectors.T @ each.ravel()[free] for each in (drift, noise))
        u.reshape(-1)[free] += vectors @ (_phi(z) * drift + psi * noise)
        return u

    def _acts_mode_by_mode(self):
        problem = self.problem
        fixed = {name for name, _ in problem.parameters} - set(problem.random_parameters)
        return problem.engine == "spectral" and all(
            names_in(f"({field.factor})*({flux})") - fixed == {f"{field.name}_{axis}"}
            for field in problem.fields
            for axis, flux in zip("xyz", diffusive_flux(field, problem.dimension), strict=False)
        )


def _phi(z):
    return np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)
