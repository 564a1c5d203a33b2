import networkx as nx
import numpy as np
import pytest
from common import REFERENCE, placement, simulate

import lossnet
from lossnet.experiment.options import gather
from lossnet.experiment.plan import make_plan
from lossnet.optim import bounds, rates
from lossnet.optim.features import Dense
from lossnet.optim.models import Logistic, Multinomial
from lossnet.optim.objectives import Cost
from lossnet.optim.solvers import QuasiNewton
from lossnet.optim.spectral import Spectrum


@pytest.mark.parametrize("model", [Logistic, Multinomial])
@pytest.mark.parametrize("solver", ["newton", "gradient only"])
def test_the_conjugate_inverts_the_gradient_from_far_away(model, solver):
    rng = np.random.default_rng(0)
    labels = rng.choice([-1.0, 1.0], 12) if model is Logistic else np.eye(3)[rng.integers(0, 3, 12)]
    f = model(Dense(3 * rng.normal(size=(12, 5))), labels, 100, 0.01)
    invert = (
        f.estimate
        if solver == "newton"
        else QuasiNewton(f.grad, f.dim, f.sigma, f.smoothness, Cost())
    )
    for scale in (1, 100, 0.01, 10):
        x = scale * rng.normal(size=f.dim)
        np.testing.assert_allclose(invert(f.grad(x)), x, atol=1e-9 * np.linalg.norm(x))


@pytest.mark.parametrize(
    "graph",
    [nx.cycle_graph(30), nx.grid_2d_graph(25, 20), nx.random_regular_graph(4, 3000, seed=1)],
    ids=["dense", "factored", "expander"],
)
def test_spectra_agree_with_networkx(graph):
    graph = nx.convert_node_labels_to_integers(graph)
    weights = np.random.default_rng(0).choice([1, 1, 1, 0.01], graph.number_of_edges())
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights, strict=True)), "weight")
    spectrum = Spectrum(len(graph), np.array(graph.edges))
    values = np.linalg.eigvalsh(nx.laplacian_matrix(graph).toarray())
    assert spectrum.gap(weights)[0] == pytest.approx(values[1], rel=1e-3)
    assert (
        values[-1] * (1 - 1e-9) <= spectrum.top(weights, np.ones(len(graph))) <= values[-1] * 1.01
    )
    if len(graph) < 1000:
        edge = next(iter(graph.edges))
        exact = nx.resistance_distance(graph, *edge, weight="weight", invert_weight=False)
        assert spectrum.resistances(weights)[0] == pytest.approx(exact)


@pytest.mark.parametrize("entry", REFERENCE, ids=lambda entry: entry["graph"])
def test_the_plan_matches_the_reference_model(entry):
    facts = lossnet.plan(**placement(entry), rates="paper", method="cdm")
    assert facts["gaps"]["ppp"] == pytest.approx(entry["ppp gap"], rel=1e-4)
    assert facts["gaps"]["rlnm"] == pytest.approx(entry["rlnm gap"], rel=1e-4)
    estimated, measured = facts["estimated"], entry["rlnm cdm"]
    assert estimated["exchanges_per_unit"] == pytest.approx(
        measured["exchanges_per_unit"], rel=0.01
    )
    assert 0.5 < estimated["units_to_tol"] / measured["median"] < 2


@pytest.mark.parametrize("graph", ["grid:4x5", "star:12", "complete:6", "path:2"])
def test_tuned_rates_are_achieved_and_leave_nodes_time(graph):
    plan = make_plan(gather(None, {"graph": graph, "stragglers": 0.1, "slowdown": 5}))
    expected, network = plan.tuning.rates.expected, plan.network
    assert network.spectrum.at_nodes(expected * network.delay).max() <= rates.HUB_DUTY
    result = simulate(graph=graph, stragglers=0.1, slowdown=5, tol=0, max_units=4000)
    assert result.exchanges / result.units == pytest.approx(expected.sum(), rel=0.06)


def mean_error(units, seeds, **options):
    runs = [simulate(model="ppp", tol=0, max_units=units, seed=s, **options) for s in range(seeds)]
    return np.mean([run.error for run in runs])


def test_gossip_on_a_clique_decays_at_half_the_gap():
    rate = -np.log(mean_error(0.4, 300, graph="complete:10", method="cdm")) / 0.4
    assert rate == pytest.approx(10 / 2, rel=0.1)


def test_theorems_1_and_2_hold_and_acceleration_beats_the_first():
    facts = lossnet.plan(graph="cycle:16")
    gap, eta = facts["gaps"]["ppp"], facts["proved"]["theorem_2_eta"]
    first, second = bounds.theorem_1(gap, 1, 40), bounds.theorem_2(eta, 1, 40)
    plain, fast = (mean_error(40, 30, graph="cycle:16", method=m) for m in ("cdm", "cacdm"))
    assert fast < second < first
    assert fast < plain < first
