"""`import opengm`, where this folder is on the path. A real OpenGM anywhere on the path comes first."""

import importlib.machinery
import importlib.util
import os
import sys

_HERE = os.path.dirname(os.path.abspath(__file__))
_real = importlib.machinery.PathFinder.find_spec("opengm", [one for one in sys.path if os.path.abspath(one) != _HERE])

if _real is not None and _real.loader is not None:
    sys.modules["opengm"] = importlib.util.module_from_spec(_real)
    _real.loader.exec_module(sys.modules["opengm"])
else:
    import mapinterop_opengm as _ours

    sys.modules["opengm"] = _ours
    sys.modules.update(
        {f"opengm.{name}": getattr(_ours, name) for name in ("adder", "hdf5", "inference", "multiplier", "opengmcore")}
    )
    sys.modules["opengm.opengmcore._opengmcore"] = _ours.opengmcore
