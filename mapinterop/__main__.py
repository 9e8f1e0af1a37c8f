from mapinterop._cli import main

main(prog_name="mapinterop")
