"""`python -m mapinterop` is the command `mapinterop`."""

from mapinterop._cli import program

program()
