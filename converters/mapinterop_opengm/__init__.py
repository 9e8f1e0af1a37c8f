"""OpenGM's HDF5 models and result files. Use them through `mapinterop.read` and its siblings."""

from mapinterop_opengm._format import OpenGMFormat

__all__ = ["OpenGMFormat"]
