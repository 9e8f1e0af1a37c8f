"""Most probable explanations for a pgmpy network: python examples/from_pgmpy.py. Needs the extra `pgmpy`."""

import pandas as pd
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from mapinterop_pgmpy import MAPInference

STATES = {"rain": ["no", "yes"], "sprinkler": ["off", "on"], "grass": ["dry", "wet"]}
network = DiscreteBayesianNetwork([("rain", "sprinkler"), ("rain", "grass"), ("sprinkler", "grass")])
network.add_cpds(
    TabularCPD("rain", 2, [[0.8], [0.2]], state_names=STATES),
    TabularCPD("sprinkler", 2, [[0.6, 0.99], [0.4, 0.01]], ["rain"], [2], STATES),
    TabularCPD("grass", 2, [[1, 0.1, 0.2, 0.01], [0, 0.9, 0.8, 0.99]], ["rain", "sprinkler"], [2, 2], STATES),
)

inference = MAPInference(network)  # in place of VariableElimination(network)
print(inference.map_query(evidence={"grass": "wet"}), inference.log_probability, inference.status)
print(inference.map_query(["rain"], evidence={"grass": "wet"}))  # the sprinkler is summed out

seen = pd.DataFrame({"grass": ["wet", "dry", "wet"], "sprinkler": ["off", "off", "on"]})
print(network.predict(seen, algo=MAPInference))
print(inference.map_query_batch(seen))
