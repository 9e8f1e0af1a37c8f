"""OpenGM's numbers for function types and value types."""

from enum import IntEnum

import numpy as np

VERSION = (2, 0)
VALUE_TYPES = (np.float32, np.float64, np.uint64, np.int64)  # by the header's last word
DEFAULT_GROUP = "gm"


class Type(IntEnum):
    LABEL_COST = 15995
    SUM_CONSTRAINT = 15996
    LABEL_COUNT_LIMIT = 15997
    LABEL_ORDER = 15998
    LINEAR_CONSTRAINTS = 15999
    EXPLICIT = 16000
    SPARSE = 16001
    ABSOLUTE_DIFFERENCE = 16002
    TRUNCATED_ABSOLUTE_DIFFERENCE = 16003
    SQUARED_DIFFERENCE = 16004
    TRUNCATED_SQUARED_DIFFERENCE = 16005
    POTTS = 16006
    POTTS_N = 16007
    CONSTANT = 16008
    GENERALISED_POTTS = 16011
    FIELDS_OF_EXPERTS = 16033
    LEARNABLE_POTTS = 16165
    LEARNABLE_UNARY = 16166
    RULE = 16999  # This one is ours. OpenGM has no such type, and so refuses a file that it would solve wrongly.


# OpenGM saves these without all that is needed to load them.
UNLOADABLE = {16009: "fixed-size single-site", 16010: "variable-size single-site", 16167: "learnable weighted sum"}


def group_name(type_id: int) -> str:
    return f"function-id-{type_id}"
