"""Importing this says that it is not offered."""

from mapinterop_opengm._api.errors import why_not_offered

raise ImportError(why_not_offered("learning"))
