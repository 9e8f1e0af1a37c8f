"""OpenGM's Python interface. Its names are OpenGM's, camel case and all."""
