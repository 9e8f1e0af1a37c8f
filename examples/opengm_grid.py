"""A script as one would write it for OpenGM; only the import differs: python examples/opengm_grid.py [FILE]"""

import sys

import numpy

import mapinterop_opengm as opengm

path = sys.argv[1] if len(sys.argv) > 1 else "grid.h5"
unaries = numpy.random.default_rng(0).random((30, 40, 3))
opengm.saveGm(opengm.grid2d2Order(unaries, opengm.pottsFunction([3, 3], 0.0, 0.2)), path)

gm = opengm.loadGm(path)
solver = opengm.inference.TrwsExternal(gm, parameter=opengm.InfParam(steps=200))
solver.infer(solver.verboseVisitor(printNth=20))
print("value", gm.evaluate(solver.arg()), "bound", solver.bound())
