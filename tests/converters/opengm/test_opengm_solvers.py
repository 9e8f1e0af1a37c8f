"""OpenGM's solver classes and `-a` names keep their guarantees, as trying every labeling shows."""

import itertools

import h5py
import numpy as np
import pytest

import mapinterop as mi
import mapinterop_opengm as opengm
from mapinterop_opengm._api.classes import ALGORITHMS
from mapinterop_opengm._commands import programs
from mapinterop_opengm._commands.callers import opengm_names
from truth import PUBLIC, ROOT, Plain, lp_optimum, needs_public_data

PYSTRUCT = [
    "DualDecompositionSubgradient",
    "BeliefPropagation",
    "TrwsExternal",
    "TreeReweightedBp",
    "Gibbs",
    "LazyFlipper",
    "Icm",
    "DynamicProgramming",
    "AlphaExpansionFusion",
    "GraphCut",
    "Loc",
    "Mqpbo",
    "AlphaExpansion",
]
EVERY_GOAL = [
    "Icm",
    "Bruteforce",
    "LazyFlipper",
    "AStar",
    "DynamicProgramming",
    "BeliefPropagation",
    "TreeReweightedBp",
]


def model(kind, seed=0, operator="adder"):
    rng = np.random.default_rng(seed)
    labels = {"binary": 2, "submodular": 2, "multicut": 5, "wide multicut": 5}.get(kind, 3)
    gm = opengm.gm([labels] * (5 if "multicut" in kind else 6), operator)
    pairs = np.array(opengm.secondOrderGridVis(*((1, 6) if kind == "chain" else (2, 3))))
    if "multicut" in kind:
        pairs = np.column_stack(np.triu_indices(5, 1))
        gm.addFactors(gm.addFunctions(opengm.pottsFunctions([5, 5], [0.1], rng.normal(size=10))), pairs)
    else:
        gm.addFactors(gm.addFunctions(rng.random((6, labels))), np.arange(6))
        potts = opengm.pottsFunctions([labels] * 2, [0.0], rng.random(len(pairs)) / 2)
        gm.addFactors(
            gm.addFunctions(potts if kind in ("potts", "submodular") else rng.random((len(pairs), labels, labels))),
            pairs,
        )
    if kind == "wide multicut":
        gm.addFactor(gm.addFunction(opengm.PottsGFunction([5] * 3, rng.normal(size=5))), [0, 2, 4])
        gm.addFactor(gm.addFunction(opengm.pottsFunction([5] * 4, 0, rng.normal())), [0, 1, 3, 4])
    if kind == "third order":
        gm.addFactor(gm.addFunction(rng.random((3, 3, 3))), [0, 2, 5])
    return gm


def plain_of(gm):
    return Plain(list(gm.space()), [(factor.variableIndices, np.array(factor)) for factor in gm.factors()])


def values_of(gm):
    plain = plain_of(gm)
    if gm.operator == "adder":
        return plain.energies()
    with np.errstate(divide="ignore"):
        return np.exp(Plain(plain.counts, [(scope, np.log(table)) for scope, table in plain.factors]).energies())


def solved(name, gm, accumulator=None, **parameters):
    solver = getattr(opengm.inference, name)(gm=gm, accumulator=accumulator, parameter=opengm.InfParam(**parameters))
    assert solver.infer() == opengm.inference.InferenceTermination.NORMAL
    assert solver.value() == gm.evaluate(solver.arg(returnAsVector=True))
    return solver


# A class, a kind of model, parameters, and what is promised: an optimum, a bound, the LP's bound, or none of those.
CASES = [
    *((name, "chain", {}, "optimum") for name in ("BeliefPropagation", "TreeReweightedBp", "DynamicProgramming")),
    *(
        (name, "third order", {"damping": 0.7, "convergenceBound": 1e-3}, "")
        for name in ("BeliefPropagation", "TreeReweightedBp")
    ),
    ("TrwsExternal", "grid", {}, "bound"),
    ("DualDecompositionSubgradient", "chain", {"minimalRelAccuracy": 1e-9}, "optimum bound"),
    ("GraphCut", "submodular", {}, "optimum bound"),
    ("QpboExternal", "submodular", {}, "optimum bound"),
    ("QpboExternal", "binary", {"useImproveing": True, "strongPersistency": False}, "lp bound"),
    ("Mqpbo", "potts", {}, ""),
    *((name, "submodular", {}, "optimum") for name in ("AlphaExpansion", "AlphaBetaSwap", "Mqpbo")),
    ("AlphaExpansionFusion", "third order", {"labelInitialType": "LOCALOPT", "orderType": "random"}, ""),
    (
        "AlphaExpansionFusion",
        "grid",
        {"labelInitialType": "random", "orderType": "explicit", "labelOrder": [2, 0, 1]},
        "",
    ),
    *(
        ("FusionBased", "third order", {"generator": g}, "")
        for g in ("alphaExpansion", "alphaBetaSwap", "upDown", "random")
    ),
    ("SelfFusion", "grid", {"generator": "trwbp", "infParam": opengm.InfParam(steps=5)}, ""),
    ("SelfFusion", "grid", {"generator": "trws"}, "bound"),
    ("FastPd", "potts", {}, "bound"),
    ("Icm", "third order", {"moveType": "Factor"}, ""),
    ("LazyFlipper", "third order", {"maxSubgraphSize": 6}, "optimum"),
    ("Loc", "third order", {}, "optimum"),
    ("Gibbs", "grid", {"steps": 30_000, "periodeLength": 3000}, "optimum"),
    ("CheapInitialization", "grid", {}, ""),
    ("Bruteforce", "third order", {}, "optimum"),
    ("AStar", "third order", {}, "optimum bound"),
    ("LpCplex", "third order", {}, "lp bound"),
    ("LpCplex", "third order", {"integerConstraint": True}, "optimum bound"),
    ("Ad3", "grid", {}, "lp bound"),
    ("Ad3", "grid", {"solverType": "ad3_ilp"}, "optimum bound"),
    *(("Multicut", kind, {}, "optimum bound") for kind in ("multicut", "wide multicut", "potts", "binary")),
    ("Multicut", "multicut", {"workflow": "(CC)(OWC)"}, "bound"),
    *((name, "multicut", {}, "") for name in ("PartitionMove", "Cgc", "IntersectionBased")),
]


def test_every_class_has_a_case_and_a_row_in_the_manual():
    manual = (ROOT / "docs" / "opengm.md").read_text()
    assert {case[0] for case in CASES} == set(ALGORITHMS) >= set(PYSTRUCT)
    assert [name for name in [*ALGORITHMS, *opengm_names()] if f"`{name}`" not in manual] == []


@pytest.mark.parametrize(("name", "kind", "parameters", "promises"), CASES)
def test_guarantees(name, kind, parameters, promises):
    for seed in range(4):
        gm = model(kind, seed)
        solver, values = solved(name, gm, **parameters), values_of(gm)
        assert "optimum" not in promises or solver.value() == pytest.approx(values.min())
        assert -np.inf < solver.bound() <= values.min() + 1e-12 if "bound" in promises else solver.bound() == -np.inf
        assert "lp" not in promises or solver.bound() == pytest.approx(lp_optimum(plain_of(gm)))
        if hasattr(solver, "partialOptimality"):
            assert (solver.arg() == np.unravel_index(values.argmin(), values.shape))[solver.partialOptimality()].all()
        if ALGORITHMS[name].start:
            solver.setStartingPoint(np.unravel_index(values.argmin(), values.shape))
            solver.infer()
            assert solver.value() == pytest.approx(values.min())

    calls = []

    class Watcher:
        def __getattr__(self, method):
            return lambda seen: calls.append((method, seen.value(), seen.gm().evaluate(seen.arg())))

    solver.reset()
    solver.infer(solver.pythonVisitor(Watcher(), 1))
    methods, reported, evaluated = zip(*calls, strict=True)
    assert (methods[0], methods[-1], reported) == ("begin", "end", pytest.approx(evaluated))
    assert (solver.gm, solver.graphicalModel(), solver.operator, solver.accumulator) == (gm, gm, "adder", "minimizer")


@pytest.mark.parametrize(
    "goal", list(itertools.product(["adder", "multiplier"], ["minimizer", "maximizer"])), ids="-".join
)
def test_operators_and_accumulators(goal):
    gm, best = model("chain", operator=goal[0]), np.min if goal[1] == "minimizer" else np.max
    values = values_of(gm)
    for name in EVERY_GOAL[1:]:
        solver = solved(name, gm, goal[1], **{"maxSubgraphSize": 6} if name == "LazyFlipper" else {})
        assert solver.value() == pytest.approx(best(values))
    assert solver.bound() == best([-np.inf, np.inf])
    relative = values - best(values) if goal[0] == "adder" else values / best(values)
    np.testing.assert_allclose(
        solver.marginals([0, 5]), [best(relative, (1, 2, 3, 4, 5)), best(relative, (0, 1, 2, 3, 4))], atol=1e-9
    )
    np.testing.assert_allclose(solver.factorMarginals(7), [best(relative, (0, 3, 4, 5))], atol=1e-9)
    with pytest.raises(RuntimeError, match="one shape"):
        solver.factorMarginals([0, 7])
    gm.addFactor(gm.addFunction([1, 0, 1]), 2)
    assert solved("AStar", gm, goal[1]).value() == pytest.approx(best(values_of(gm)))
    if goal != ("adder", "minimizer"):
        with pytest.raises(RuntimeError, match="Auto takes"):
            opengm.inference.AlphaExpansion(gm, goal[1])


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("GraphCut", "grid"),
        ("GraphCut", "binary"),
        ("QpboExternal", "grid"),
        ("FastPd", "grid"),
        ("Multicut", "grid"),
        ("PartitionMove", "potts"),
        *((name, "third order") for name in ("AlphaExpansion", "AlphaBetaSwap", "Mqpbo", "DynamicProgramming")),
    ],
)
def test_models_outside_a_class_are_refused(name, kind):
    with pytest.raises(RuntimeError, match=f"{name}: .*(?i:auto)"):
        solved(name, model(kind))


@pytest.mark.parametrize("name", PYSTRUCT)
def test_pystructs_calls(name):
    probe = opengm.gm(np.ones(1, dtype=opengm.label_type))
    probe.addFactors(probe.addFunctions(np.zeros((1, 1))), np.arange(1, dtype=np.uint64))
    probe.addFactors(probe.addFunctions(np.zeros((0, 1, 1))), np.zeros((0, 2), np.uint64))
    for gm in (probe, model("submodular" if name == "GraphCut" else "grid")):
        solver, start = getattr(opengm.inference, name)(gm), np.zeros(gm.numberOfVariables, np.uint64)
        solver.setStartingPoint(start)
        solver.infer()
        assert solver.arg().shape == start.shape
        assert name == "Mqpbo" or gm.evaluate(solver.arg()) <= np.quantile(values_of(gm), 0.05)


def test_parameters():
    gm = model("submodular")
    for name, given in (
        ("Icm", {"steps": 3}),
        ("Icm", {"moveType": "x"}),
        ("GraphCut", {"minStCut": "IBFS"}),
        ("Gibbs", {"steps": 1.5}),
    ):
        with pytest.raises(TypeError, match=next(iter(given))) as error:
            solved(name, gm, **given)
        assert isinstance(error.value, RuntimeError)
    with pytest.warns(mi.MapinteropWarning, match="minStCut has no effect"):
        solver = solved(
            "AlphaExpansion", gm, minStCut="push-relabel", steps=1e3, subInfParam=opengm.InfParam(), threads=1
        )
    assert (solver.parameter.steps, solver.parameter.minStCut) == (1000, "push-relabel")
    with pytest.warns(mi.MapinteropWarning, match="no family 'XY'"):
        solved("Multicut", gm, workflow="(XY,CC)(IC)")


def test_a_second_infer_goes_on_and_sees_new_factors():
    gm = model("grid")
    twice, once = solved("BeliefPropagation", gm, steps=1), solved("BeliefPropagation", gm, steps=2)
    twice.infer()
    np.testing.assert_allclose(twice.marginals(range(6)), once.marginals(range(6)), atol=1e-12)
    twice.reset()
    twice.infer()
    assert not np.allclose(twice.marginals(range(6)), once.marginals(range(6)))
    solver = solved("AStar", gm)
    gm.addFactor(gm.addFunction(100 * np.eye(3)[solver.arg()[0]] - 50), 0)
    assert (solver.bound(), solver.value()) == (-np.inf, gm.evaluate(solver.arg()))
    solver.infer()
    assert solver.value() == pytest.approx(values_of(gm).min())


def test_edges_posteriors_and_fusion():
    gm = opengm.gm([4] * 4)
    gm.addFactors(gm.addFunctions(opengm.pottsFunctions([4, 4], [0], [1, -3, 1, 1])), [[2, 3], [1, 2], [2, 3], [0, 1]])
    solver = solved("Multicut", gm)
    assert (solver.getEdgeLabeling().tolist(), solver.getSegmentation().tolist()) == ([0, 1, 0], [0, 0, 1, 1])
    gm = opengm.gm([2, 2, 2, 3])
    gm.addFactors(gm.addFunction(np.eye(2)), [[0, 1], [1, 2], [0, 2]])
    gm.addFactor(gm.addFunction([1, np.inf, 0]), 3)
    np.testing.assert_allclose(solved("Ad3", gm).posteriors(), [[0.5, 0.5, 0]] * 3 + [[0, 0, 1]], atol=1e-9)
    gm, first, second = model("potts"), [0] * 6, [2] * 6
    for name in ("qpbo", "lf2", "lf3"):
        labels, *values = opengm.inference.adder.minimizer.FusionMover(gm).fuse(first, second, name)
        assert (set(labels) <= {0, 2}, values) == (True, [gm.evaluate(one) for one in (labels, first, second)])
        assert (
            values[0] <= min(values[1:])
            if name != "qpbo"
            else values[0] == pytest.approx(values_of(gm)[(slice(0, 3, 2),) * 6].min())
        )


def test_a_visitor_does_not_change_what_icm_does():
    gm = opengm.grid2d2Order(np.random.default_rng(0).random((300, 300, 4)), opengm.pottsFunction([4, 4], 0, 0.1))
    watched = opengm.inference.Icm(gm)
    watched.infer(visitor := watched.timingVisitor(7, verbose=False))
    assert visitor.getValues()[-1] == pytest.approx(solved("Icm", gm).value())
    assert (set(np.diff(visitor.getIterations()[:-1])), len(visitor.getValues()) > 5000) == ({7}, True)
    assert (np.diff(visitor.getValues()[:-1]) < 0).all()
    assert (np.diff(visitor.getTimes()) >= 0).all()


NAMES = {
    "BELIEFPROPAGATION --sequential --damping 0.5": ("chain", "Beliefpropagation", "maxIt bound"),
    "TRBP": ("chain", "TRBP", "maxIt bound damping"),
    "GRAPHCUT --maxIt 5": ("submodular", "GraphCut", "scale maxflow"),
    "ALPHAEXPANSION --labelInitialType EXPLICIT --label v.txt:start --orderType EXPLICIT --labelorder v.txt:order": (
        "submodular",
        "ALPHAEXPANSION",
        "scale maxflow maxIt randSeedOrder randSeedLabel",
    ),
    "ALPHAEXPANSIONFUSION": ("submodular", None, "maxIt labelInitialType orderType randSeedOrder randSeedLabel"),
    "ALPHABETASWAP": ("submodular", "ALPHABETASWAP", "scale maxflow maxIt"),
    "QPBO --extern --label v.txt:start": ("submodular", "QPBO", "scale maxflow"),
    "MQPBO": ("submodular", "MQPBO", "permutation useKovtunsMethod"),
    "LAZYFLIPPER --maxsize 6 -x0 v.txt:start": ("grid", "Lazy Flipper", ""),
    **{
        f"INFANDFLIP --maxsize 6 --inf {inner}": ("potts", "InfAndFlipper", "maxIt energy")
        for inner in ("TRWS", "FASTPD", "LBP")
    },
    "ASTAR": ("third order", "AStar", "maxheapsize numopt objectivebound heuristic"),
    "FASTPD": ("submodular", "FastPD", "maxIt"),
    "PARTITIONMOVE": ("multicut", "Partition Move", ""),
    "MULTICUT": ("wide multicut", "MultiCut", "threads cutup maxC timeout round MWCRounding reductionMode"),
    "LPCPLEX -ic --threads 1": (
        "grid",
        "LPCplex",
        "cutup epOpt epMrk epRHS epInt epGap epAGap maxTime probing rootAlg nodeAlg mipFocus presolve cutLevel",
    ),
    "CombiLP --maxIt 10": (
        "grid",
        "internal CombiLP",
        "lpsolve maxNumberOfILPCycles precision relative slowComputations noNormalization treeAgreeMaxStableIter",
    ),
    "DDSubgradient": (
        "chain",
        "DD-Subgradient",
        "maxIt absStop relStop ssStride ssScale ssExponent ssMin ssMax numBlocks numThreads "
        "kfansize stepsizeRule subInf decomp",
    ),
    "AD3 --solverType AD3_ILP": ("grid", "Ad3Caller", "eta steps residualThreshold verbosity"),
    "ADSal --maxIt 50": (
        "chain",
        "ADSal",
        "precision relative lazyLPPrimalBoundComputation slowComputations noNormalization lazyDerivativeComputation",
    ),
    "Nesterov --maxIt 5 --precision 1e-9": (
        "submodular",
        "Nesterov",
        "relative lazyLPPrimalBoundComputation slowComputations noNormalization",
    ),
    "GreedyGremlin": ("chain", "GreedyGremlin", ""),
    "SelfFusion": ("chain", "SelfFusion", "energy inf numIt numStopIt dampingLBP fusion maxSS"),
    "SelfFusion -i LBP --numIt 5": ("chain", "SelfFusion", "energy numStopIt dampingLBP fusion maxSS"),
    "Fusion -g AB-SWAP --numIt 5 --numStopIt 3": ("submodular", "Fusion", "fusion maxSS temperature sigma"),
    "Fusion --seed 1 -x0 v.txt:start": ("submodular", "Fusion", "gen numIt numStopIt fusion maxSS temperature sigma"),
    "CGC": ("multicut", None, "threshold maxIterations"),
}


def run_program(capsys, path, words):

    assert programs.min_sum(["-m", f"{path}:gm", "-p", "1", "-v", "-a", *words.split()]) == 0
    with h5py.File("opengm_result.h5") as file:
        return capsys.readouterr(), {name: file[name][()] for name in file}


@pytest.mark.parametrize("words", NAMES)
def test_each_name_of_the_command_line(tmp_path, monkeypatch, capsys, words):
    monkeypatch.chdir(tmp_path)
    (_, title, announced), gm = NAMES[words], model(NAMES[words][0])
    opengm.saveGm(gm, "m.h5")
    (tmp_path / "v.txt").write_text("%start\n1; 0; 1; 0; 1; 0; \n%order\n1; 0; \n")
    (printed, errors), record = run_program(capsys, "m.h5", words)
    lines = printed.splitlines()
    assert [line.split('"')[1] for line in lines if "not set" in line][3:-1] == announced.split()
    assert ([line for line in lines if "caller" in line], errors) == ([f"running {title} caller"] * bool(title), "")
    assert list(record) == ["bounds", "ctime", "iteration", "mem", "states", "times", "values"]
    assert record["bounds"].max() - 1e-12 <= values_of(gm).min() == pytest.approx(gm.evaluate(record["states"]))
    assert f"end: value {gm.evaluate(record['states']):g} bound" in printed


@needs_public_data
@pytest.mark.parametrize(
    ("path", "words", "most"),
    [
        ("hard/inpainting-n8-ring.h5", "ALPHAEXPANSION", 495.198),
        ("benchmark/image-seg-143090.h5", "MULTICUT", 1714.3773),
        ("hard/inpainting-n8-ring.h5", "TRWSi --maxIt 100", 496.146),
    ],
)
def test_the_benchmarks_values(tmp_path, monkeypatch, capsys, path, words, most):
    monkeypatch.chdir(tmp_path)
    assert run_program(capsys, PUBLIC / path, words)[1]["values"][-1] <= most + 1e-3


def test_bench_takes_these_algorithms(cli, tmp_path):
    opengm.saveGm(model("potts"), tmp_path / "m.h5")
    done = cli("bench", "m.h5", "-s", "ALPHAEXPANSION,opengm:TRWS --maxIt 50,INFANDFLIP", "-j", 2)
    rows = {line[:11]: line.split()[-4:] for line in done.stdout.splitlines()[1:]}
    assert [float(row[0]) for row in rows.values()] == pytest.approx([values_of(model("potts")).min()] * 3)
    assert (rows["alphaexpans"][1], rows["opengm:trws"][-1]) == ("-inf", "1")
    page = (tmp_path / "bench-results" / "report.html").read_text()
    assert page.index("share of the models solved") < page.index("<table>")
    assert "opengm_min_sum -h" in cli("bench", "m.h5", "-s", "NOSUCH").stderr
