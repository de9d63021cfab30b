"""Random DCP expression trees around a divergence, and a judge that uses CVXPY and Clarabel."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxkl
from support import assert_kkt

SHAPES = [(5,), (6,), (4, 1), (1, 4), (2, 3), (3, 3), (1,), (2, 2, 2)]


class RandomModel:
    """A problem that is feasible at a hidden point, also after `move_parameters`."""

    def __init__(self, seed, parameters=False, shapes=SHAPES, powers=False):
        """With `powers`, logarithms and powers join the trees, and may replace the entropy."""
        self.powers = powers
        self.rng, self.parametrised = np.random.default_rng(seed), parameters
        self.parameters, self.limits = [], []
        rng, shape = self.rng, self.pick(shapes)
        attributes = [{}, {}, {"nonneg": True}, {"pos": True}, {"bounds": [0.05, 1.5]}]
        self.variables = [cp.Variable(shape, **self.pick(attributes))]
        if rng.random() < 0.35:
            self.variables.append(cp.Variable(self.pick([(), (3,), shape]), bounds=[-1, 2]))
        self.point = [rng.uniform(0.2, 1.0, v.shape) for v in self.variables]

        cost = (self.divergence if powers else self.entropy)(self.variables[0])
        for _ in range(rng.integers(3)):
            cost = cost + cp.sum(self.convex(2) if rng.random() < 0.8 else self.affine(2))
        self.cost, self.constraints = cost, [self.constraint() for _ in range(rng.integers(1, 5))]
        if rng.random() < 0.3:
            self.constraints += self.band()
        objective = cp.Minimize(cost) if rng.random() < 0.7 else cp.Maximize(-cost)
        self.problem = cp.Problem(objective, self.constraints)

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def at_point(self, expression):
        for variable, value in zip(self.variables, self.point):
            variable.value = value
        return np.asarray(expression.value, float).reshape(expression.shape)

    def numbers(self, shape, sign):
        values = self.rng.uniform(0.3, 2.0, shape)
        if sign == "any":
            values = values * self.rng.choice([-1.0, 1.0], shape)
        if sign != "positive" and self.rng.random() < 0.3:
            values = values * (self.rng.random(shape) < 0.6)
        return values

    def constant(self, shape, sign="any"):
        if self.parametrised and len(shape) < 3 and self.rng.random() < 0.4:
            parameter = cp.Parameter(shape, nonneg=sign != "any", value=self.numbers(shape, sign))
            self.parameters.append((parameter, sign))
            return self.pick([parameter, parameter, 0.5 * parameter, cp.abs(parameter)])
        return self.numbers(shape, sign)

    def broadcastable(self, shape, sign="any"):
        rows = [(1, shape[1]), (shape[0], 1)] if len(shape) == 2 else []
        return self.constant(self.pick([(), shape, shape, *rows]), sign)

    def matrix(self, shape, sign):
        values = self.constant(shape, sign)
        sparse = isinstance(values, np.ndarray) and self.rng.random() < 0.3
        return self.pick([sp.csr_array, sp.csc_matrix])(values) if sparse else values

    def axis(self, e):
        return self.pick([None, *range(e.ndim)]) if e.ndim == 2 else None

    def mix(self, e, sign):
        """A random linear map, whose coefficients have the given sign."""
        rng, k = self.rng, int(self.rng.integers(1, 4))
        flat = lambda: cp.reshape(e, (e.size,), order=self.pick("CF"))  # noqa: E731
        maps = [
            lambda: cp.multiply(self.broadcastable(e.shape, sign), e),
            lambda: self.constant((), sign) * e,
            lambda: e / self.constant((), "positive"),
            lambda: e + self.broadcastable(e.shape),
            lambda: e - self.broadcastable(e.shape),
            lambda: cp.sum(e),
            flat,
            lambda: cp.hstack([flat(), self.constant((k,)), flat()[:1]]),
            lambda: cp.vstack([flat(), flat()[::-1]]),
        ]
        if e.ndim:
            first = e.shape[0]
            mask = np.arange(first) % 2 == rng.integers(min(first, 2))
            maps += [
                lambda: e[int(rng.integers(-first, first))],
                lambda: e[int(rng.integers(first)) :],
                lambda: e[:: self.pick([-1, 2, -2])],
                lambda: cp.sum(e, axis=int(rng.integers(e.ndim)), keepdims=bool(rng.integers(2))),
            ]
        if e.ndim in (1, 2):
            maps += [
                lambda: e[rng.integers(first, size=k)],
                lambda: e[mask],
                lambda: e.T,
                lambda: cp.mean(e),
                lambda: cp.cumsum(e, axis=0) if first > 1 else e,
                lambda: cp.Constant(1) * self.as_expression(self.matrix((k, first), sign)) @ e,
                lambda: self.as_expression(self.matrix((k, first), sign)) @ e,
                lambda: e @ self.matrix((e.shape[-1], k), sign),
                lambda: e @ self.constant(e.shape[-1:], sign),
                lambda: self.constant((first,), sign) @ e,
                lambda: sum(e[i] for i in range(first)),
            ]
        if e.ndim == 2:
            maps += [
                lambda: e[:, int(rng.integers(e.shape[1]))],
                lambda: e[np.arange(e.size).reshape(e.shape) % 3 == 0],
                lambda: cp.trace(e) if first == e.shape[1] else e,
            ]
        if e.ndim == 1 and 1 < e.size < 7:
            maps += [lambda: cp.diag(e)]
        if sign == "any":
            maps += [lambda: -e, lambda: e - cp.sum(e) / e.size, lambda: e + e, lambda: e - 2 * e]
            maps += [lambda: cp.diff(flat()) if e.size > 1 else e]
        return self.pick(maps)()

    @staticmethod
    def as_expression(value):
        return value if isinstance(value, cp.Expression) else cp.Constant(value)

    def affine(self, depth):
        e = self.pick(self.variables)
        for _ in range(self.rng.integers(depth + 1)):
            e = self.mix(e, "any")
        if depth and self.rng.random() < 0.2:
            other = self.affine(depth - 1)
            e = e + (other if other.shape == e.shape else cp.sum(other))
        return e

    def entropy(self, e):
        prior = lambda: self.constant(self.pick([(), e.shape]), "positive")  # noqa: E731
        terms = [
            lambda: cp.rel_entr(e, prior()),
            lambda: cp.kl_div(e, prior()),
            lambda: -cp.entr(e),
            lambda: -cp.entr(self.constant((), "positive") * e + self.constant((), "nonneg")),
            lambda: cp.multiply(self.broadcastable(e.shape, "positive"), cp.kl_div(e, prior())),
        ]
        return cp.sum(self.pick(terms)())

    def divergence(self, w):
        """Each grows faster than any line, or else has a square beside it that does."""
        prior = lambda: self.constant(self.pick([(), w.shape]), "positive")  # noqa: E731
        terms = [
            lambda: self.entropy(w),
            lambda: cp.square(w - prior()) / prior(),
            lambda: cp.abs(w - prior()) ** self.pick([1.25, 1.5, 3]),
            lambda: (w / prior()) ** self.pick([1.5, 3, 4]),
            lambda: self.falling(w) + 0.05 * cp.square(w),
            lambda: self.falling(w) + self.entropy(w),
        ]
        return cp.sum(self.pick(terms)())

    def falling(self, e):
        """A convex, decreasing function of an expression that is positive at the hidden point."""
        prior = self.constant(self.pick([(), e.shape]), "positive")
        terms = [
            lambda: -cp.log(e),
            lambda: -cp.log1p(e),
            lambda: cp.rel_entr(prior, e),
            lambda: cp.kl_div(prior, e),
            lambda: -cp.sqrt(cp.multiply(prior, e)),
            lambda: -(e ** self.pick([0.25, 0.75])),
            lambda: cp.inv_pos(e),
            lambda: (e / prior) ** self.pick([-0.5, -2]),
        ]
        return self.pick(terms)()

    def power(self, e):
        p, room = self.pick([1.25, 1.5, 1.5, 3]), self.rng.uniform(0.3, 1.0, e.shape)
        # The shift moves with the Parameters, so that the hidden point stays in the domain.
        inside = e + self.limit(-e, 1) + room
        terms = [
            lambda: cp.abs(e) ** p,
            lambda: cp.pos(e) ** p,
            lambda: cp.pos(e) ** p + 2 * cp.neg(e) ** p,
            lambda: (self.constant((), "positive") * cp.abs(e)) ** p,
            lambda: (cp.abs(e) + 0.5) ** p,
            lambda: e**4,
            lambda: self.variables[0] ** p,
            lambda: self.falling(inside),
            lambda: self.falling(inside),
            lambda: -cp.log(cp.minimum(inside, 0.9)),
        ]
        return self.pick(terms)()

    def convex(self, depth):
        rng, e = self.rng, self.affine(depth)
        if rng.random() < 0.7:
            e = e - self.at_point(e) * rng.uniform(0.5, 1.5, e.shape)
        if e.ndim > 2:
            e = cp.reshape(e, (e.size,), order="C")
        if depth and rng.random() < 0.12:
            e = self.pick([cp.abs, cp.pos, lambda c: -cp.pos(c)])(e)
            return self.pick([cp.square, cp.sum_squares, cp.huber, cp.norm1, cp.abs])(e)
        flat, w = cp.reshape(e, (e.size,), order="F"), self.variables[0]
        root = rng.normal(size=(rng.integers(1, e.size + 2), e.size))
        atoms = [
            lambda: cp.abs(e),
            lambda: cp.abs(e + 0 * cp.abs(e)),
            lambda: cp.pos(e),
            lambda: cp.neg(e),
            lambda: cp.square(e),
            lambda: cp.sum_squares(e),
            lambda: cp.quad_over_lin(e, self.constant((), "positive")),
            lambda: cp.quad_form(flat, root.T @ root, assume_PSD=True),
            lambda: cp.quad_form(flat, np.diag(self.numbers((e.size,), "positive"))),
            lambda: cp.norm1(e, axis=self.axis(e)),
            lambda: cp.norm(flat, 2),
            lambda: cp.norm(flat, 2) ** 2,
            lambda: cp.pnorm(e, 2, axis=self.axis(e)),
            lambda: cp.norm_inf(e, axis=self.axis(e)),
            lambda: cp.max(e, axis=self.axis(e)),
            lambda: -cp.min(e, axis=self.axis(e)),
            lambda: cp.max(cp.abs(e)),
            lambda: cp.maximum(e, self.broadcastable(e.shape)),
            lambda: cp.maximum(e, -2 * e, 0.1),
            lambda: cp.maximum(cp.square(e), cp.sum(self.affine(1))),
            lambda: -cp.minimum(cp.sum(self.affine(1)), e),
            lambda: cp.huber(e, rng.uniform(0.05, 1)),
            lambda: self.entropy(w),
            lambda: self.entropy(self.mix(w, "positive") + 5),
            lambda: -cp.entr(self.constant((), "positive") + 9 - w),
        ]
        if e.size > 1:
            k = int(rng.integers(1, e.size))
            atoms += [
                lambda: cp.sum_largest(flat, k),
                lambda: cp.sum_largest(cp.abs(flat), k),
                lambda: -cp.sum_smallest(flat, k),
            ]
        e = self.power(e) if self.powers and rng.random() < 0.6 else self.pick(atoms)()
        for _ in range(rng.integers(depth + 1)):
            e = self.mix(e, "nonneg")
        if depth and rng.random() < 0.25:
            other = self.convex(depth - 1) if rng.random() < 0.5 else self.affine(1)
            e = e + (other if other.shape == e.shape else cp.sum(other))
        return e

    def limit(self, e, side):
        """A constant on the given side of the expression's value at the hidden point."""
        room = side * self.rng.uniform(0.01, 0.2, e.shape)
        shared = side and self.rng.random() < 0.3

        def value():
            values = self.at_point(e) + room
            return side * np.max(side * values) if shared else values

        if not self.parametrised or e.ndim > 2:
            return value()
        self.limits.append((cp.Parameter(np.shape(value()), value=value()), value, side))
        return self.limits[-1][0]

    def constraint(self):
        if self.rng.random() < 0.55:
            e = self.convex(2)
            limit = self.limit(e, 1)
            # CVXPY can measure the violation of NonNeg on vectors only.
            cone = [cp.NonNeg(limit - e)] if e.ndim == 1 else []
            return self.pick([e <= limit, -e >= -limit, e - limit <= 0, *cone])
        e, side = self.affine(3), self.pick([-1, 0, 1])
        limit = self.as_expression(self.limit(e, side))
        if side:
            return e <= limit if side > 0 else e >= limit
        return self.pick([e == limit, limit == e, cp.Zero(e - limit)])

    def band(self):
        e = self.affine(2)
        other = self.pick([e, -e, 3 * e, -0.5 * e])
        sides = [e >= self.limit(e, -1), other <= self.limit(other, 1)]
        return sides[:: self.pick([1, -1])]

    def made_infeasible(self):
        """The problem with one more limit, beyond what the rest allows, or None if none is."""
        e = cp.sum(self.convex(2) if self.rng.random() < 0.6 else self.affine(2))
        domain = [edge for edge in self.cost.domain if edge.is_dcp()]
        try:
            least = cp.Problem(cp.Minimize(e), self.constraints + domain).solve(solver="CLARABEL")
        except cp.SolverError:
            return None
        if not abs(least) < 1e3:
            return None
        limit = e <= least - 0.05 * (1 + abs(least))
        return cp.Problem(self.problem.objective, [*self.constraints, limit])

    def move_parameters(self, infinite=False):
        """New values: some become zero, change sign or turn infinite, and some stay."""
        for parameter, sign in self.parameters:
            if self.rng.random() < 0.5:
                parameter.value = self.numbers(parameter.shape, sign)
        for parameter, value, side in self.limits:
            dropped = infinite and side and INFINITE_PARAMETERS and self.rng.random() < 0.3
            gone = self.rng.random(parameter.shape) < 0.6 * dropped
            parameter.value = np.where(gone, np.copysign(np.inf, side), value())


def _takes_infinity():
    try:
        cp.Parameter(value=np.inf)
    except ValueError:
        return False
    return True


INFINITE_PARAMETERS = _takes_infinity()


def judge(problem):
    """Solve natively, assert that what cvxkl claims is true, and return the status."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            cvxkl.solve(problem, fallback=False)
        except cvxkl.NotRecognizedError:
            raise
        except cp.SolverError:
            return "stalled"
        status, duals = problem.status, [row.dual_value for row in problem.constraints]
        if status == "optimal":
            # Feasible, and stationary under its own duals: that proves it optimal.
            assert_kkt(problem, tol=2e-6)
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError:
            return status
    assert problem.status.startswith("infeasible") == (status == "infeasible")
    for ours, row in zip(duals, problem.constraints) if status == "optimal" else ():
        assert np.shape(ours) == np.shape(row.dual_value), row
    return status


def assert_certificate(problem):
    """The duals weigh the constraints into one that nothing in the domain satisfies."""
    total, domain = cp.Constant(0.0), list(problem.objective.expr.domain)
    scale = max(np.abs(row.dual_value).max() for row in problem.constraints) or 1.0
    for row in problem.constraints:
        name, dual = type(row).__name__, np.reshape(row.dual_value, row.shape) / scale
        assert name in ("Equality", "Zero") or (dual >= 0).all()
        domain += row.expr.domain
        if dual.any():
            total += cp.sum(cp.multiply(dual, -row.expr if name == "NonNeg" else row.expr))
    box = [cp.abs(variable) <= 100 for variable in problem.variables()]
    proof = cp.Problem(cp.Minimize(total), [edge for edge in domain if edge.is_dcp()] + box)
    proof.solve(solver="CLARABEL")
    assert proof.solution.opt_val > 1e-6
