"""Answers depend on neither the costs' units nor an added constant, and a warm start loses nothing."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mapinterop as mi
from mapinterop.plugin import Solver
from truth import BUILT_IN_SOLVERS, RULES, WITHOUT_BOUNDS, awkward, seeds, varied_model

SCALES = st.sampled_from([1e-12, 1e-9, 1e-3, 1, 1e7, 1e25, 1e31, 1e100, 1e280])
OFFSETS = st.sampled_from([0, 0, 3, -1e3, 1e6, -1e9])  # in the costs' own units


def tolerances(plain):
    """What rounding explains, and what an optimal answer may be off by. Both go by the model's own costs."""
    finite = [table[np.isfinite(table)] for _, table in plain.factors]
    rounding = 1e-13 * sum(np.abs(costs).max(initial=0) for costs in finite)
    return rounding, rounding + 1e-6 * sum(np.ptp(costs) for costs in finite if len(costs))


@pytest.mark.filterwarnings("ignore:some costs are too large for float32")
@pytest.mark.parametrize("solver", BUILT_IN_SOLVERS)
def test_against_brute_force(solver):
    @settings(max_examples=20 if solver in WITHOUT_BOUNDS else 60)  # with no bound, little can be untrue
    @given(seeds, SCALES, OFFSETS, st.sampled_from([0, 1e9, -1e15]), st.booleans(), st.none() | SCALES, st.booleans())
    @example(348762522, 1e-12, 0, 0, False, 1e-9, True)
    def check(seed, scale, offset, constant, observes, earlier_scale, narrow):
        check_against_brute_force(solver, seed, scale, offset, constant, observes, earlier_scale, narrow)

    check()


def check_against_brute_force(solver, seed, scale, offset, constant, observes, earlier_scale, narrow):
    model, plain = varied_model(seed, scale, offset, constant)
    evidence = {1: seed % plain.counts[1]} if observes else None
    options = {
        "evidence": evidence,
        "dtype": "float32" if narrow else None,
        "max_iterations": 200 if solver in (*RULES, "soft", "auto") else 2,
    }
    cold = result = mi.solve(model, solver, **options)
    if earlier_scale:
        earlier = mi.solve(varied_model(seed, earlier_scale, costs_seed=1)[0], RULES[seed % 4], max_iterations=20)
        result = mi.solve(model, solver, start=earlier, **options)

    optimum, (rounding, allowed) = plain.optimum(evidence), tolerances(plain)
    reporting = rounding + 1e-15 * abs(scale * constant)
    assert all(result.labeling[v] == label for v, label in (evidence or {}).items())
    assert result.energy == pytest.approx(plain.energy(result.labeling) + scale * constant, abs=reporting, rel=0)
    assert max([result.bound, *result.trace.bound]) <= optimum + scale * constant + reporting
    assert result.bound >= cold.bound - allowed - reporting
    assert result.status != "infeasible" or optimum == np.inf
    assert result.status != "optimal" or plain.energy(result.labeling) <= optimum + allowed
    assert result.status != "optimal" or result.gap <= 1e-6 * max(1, abs(result.energy))
    assert solver not in ("auto", "exact") or result.status in ("optimal", "infeasible")


@pytest.mark.parametrize("solver", ["auto", "mplp++", "trws", "soft", "icm"])
def test_other_units_and_constants_give_the_same_answer(solver):
    plain = mi.solve(awkward.other_units(1).model, solver)
    assert solver != "auto" or (plain.status, round(plain.energy, 3)) == ("optimal", 36.944)
    for scale, constant in (
        (2.0**-30, 0),
        (1, 1e9),
        (2.0**-30, 1e9),
        (2.0**-900, 0),
        (2.0**1000, 0),
        (2.0**900, -1e300),
    ):
        other = mi.solve(awkward.other_units(scale, constant).model, solver)
        assert (other.status, other.labeling.tolist()) == (plain.status, plain.labeling.tolist())
        assert other.bound == pytest.approx(scale * plain.bound + constant, rel=1e-6, abs=0)


@pytest.mark.parametrize("scale", [1, 1e12, 1e280])
def test_a_constant_that_cancels_the_energy_does_not_cost_the_proof(scale):
    model = awkward.other_units(scale).model
    model.add_factor((), -mi.solve(model).energy)
    assert mi.solve(model).status == "optimal"


@pytest.mark.parametrize("solver", ["auto", "exact", "trws"])
@pytest.mark.parametrize(
    "options", [{"target_gap": 0}, {"scale": 1e300}, {"scale": -1e300}, {"scale": 1e-300}], ids=str
)
def test_a_chain_ends_at_its_optimum_without_a_limit(solver, options):
    model, options, optimum = awkward.chain(**options)
    result = mi.solve(model, solver, **options)
    assert (result.status, result.energy) == ("optimal", pytest.approx(optimum, rel=1e-12, abs=0))


def test_messages_from_huge_penalties_do_not_spoil_a_later_solve():
    earlier = mi.solve(awkward.penalties(1e9).model, "trws")
    result = mi.solve(awkward.penalties(0).model, "trws", start=earlier)
    assert (result.status, round(result.energy, 3)) == ("optimal", 393.345)
    assert result.trace.bound[0] > 300


def test_going_on_with_the_same_costs_needs_no_second_run():
    model = awkward.other_units(1).model
    for solver in RULES:
        earlier = mi.solve(model, solver, max_iterations=3)
        assert (
            mi.solve(model, solver, max_iterations=3, start=earlier).trace.oracle_calls[-1]
            == earlier.trace.oracle_calls[-1]
        )


def test_dense_costs_far_below_float32s_range():
    model, pairs = mi.FactorGraph([5] * 80), np.column_stack(np.triu_indices(80, 1))
    tables = -1e50 * (1 + np.random.default_rng(0).random((len(pairs), 5, 5)))
    model.add_factors(pairs, tables)
    result = mi.solve(model, "mplp++", max_iterations=5)
    assert tables.min(axis=(1, 2)).sum() < result.bound < result.energy < 0


@pytest.mark.parametrize(("scale", "offset"), [(1e9, 0), (1, 1e9), (1e-30, 0)])
def test_icm_ends_at_a_local_minimum_of_a_ternary_table(scale, offset):
    for seed in range(10):
        table, model = scale * np.random.default_rng(seed).random((4, 4, 4)) + offset, mi.FactorGraph([4] * 3)
        model.add_factor((0, 1, 2), table)
        a, b, c = mi.solve(model, "icm").labeling
        assert table[a, b, c] == min(table[:, b, c].min(), table[a, :, c].min(), table[a, b].min())


def claiming(monkeypatch, share):
    """Registers a solver that takes the last labels, and gives this share of their energy as its bound."""

    class Claim(Solver):
        def step(self):
            labeling = self.model.label_counts - 1
            self.offer(labeling, self.model.energy(labeling))
            self.bound, self.converged = share * self.energy, True

    monkeypatch.setitem(mi.solvers._loaded, "claim", Claim)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_plugins_claims_are_judged_in_the_models_own_units(monkeypatch, scale):
    model = mi.FactorGraph([2, 2])
    model.add_factor((0, 1), scale * np.array([[1, 2], [3, 4]]))
    for share, status in ((0.25, "converged"), (1 + 1e-15, "optimal")):
        claiming(monkeypatch, share)
        assert mi.solve(model, "claim").status == status
    for share in (1.01, np.inf, np.nan):
        claiming(monkeypatch, share)
        with pytest.raises(mi.OptionError, match="solver claim claims the bound"):
            mi.solve(model, "claim")
