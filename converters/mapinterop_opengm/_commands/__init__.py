"""OpenGM's command-line programs."""
