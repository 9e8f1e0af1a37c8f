from mapinterop._cli import program

program()
