"""Each solver's rule in plain NumPy, on tables that are reparametrised in place. For finite, tidy models."""

import numpy as np


class Reparametrised:
    def __init__(self, plain):
        self.unaries = [np.zeros(n) for n in plain.counts]
        self.factors = [(scope, table.astype(float)) for scope, table in plain.factors if len(scope) > 1]
        for scope, table in plain.factors:
            if len(scope) == 1:
                self.unaries[scope[0]] += table

    def bound(self):
        return sum(unary.min() for unary in self.unaries) + sum(table.min() for _, table in self.factors)

    def move(self, factor, variable, amount):
        """From the factor to the variable."""
        scope, table = factor
        table -= amount.reshape([-1 if v == variable else 1 for v in scope])
        self.unaries[variable] = self.unaries[variable] + amount

    def collect(self, factor, variable):
        self.move(factor, variable, min_marginal(factor, variable))

    def update_factor(self, factor, rule):
        scope, table = factor
        for v in scope:
            self.move(factor, v, -self.unaries[v])
        if rule == "uniform":
            shares = [np.full(n, table.min() / len(scope)) for n in table.shape]
        else:
            shares = [min_marginal(factor, v) / len(scope) for v in scope]
        for v, share in zip(scope, shares, strict=True):
            self.move(factor, v, share)
        if rule == "mplp++":
            for v in reversed(scope) if len(scope) == 2 else scope:
                self.collect(factor, v)

    def give(self, variable, factors, weight):
        share = weight * (self.unaries[variable] - self.unaries[variable].min())
        for factor in factors:
            self.move(factor, variable, -share)

    def iterate(self, rule):
        variables = range(len(self.unaries))
        around = [[factor for factor in self.factors if v in factor[0]] for v in variables]
        if rule == "msd":
            for v in variables:
                for factor in around[v]:
                    self.collect(factor, v)
                self.give(v, around[v], 1 / max(1, len(around[v])))
        elif rule == "trws":
            for order, first, last in ((variables, min, max), (reversed(variables), max, min)):
                for v in order:
                    for factor in around[v]:
                        if first(factor[0]) != v:
                            self.collect(factor, v)
                    onward = [factor for factor in around[v] if last(factor[0]) != v]
                    self.give(v, onward, 1 / max(1, len(onward), len(around[v]) - len(onward)))
        else:
            for factor in self.factors:
                self.update_factor(factor, rule)
        return self.bound()


def min_marginal(factor, variable):
    scope, table = factor
    return table.min(axis=tuple(axis for axis, v in enumerate(scope) if v != variable))
