"""Tables, distance functions and cliques. Each can send a message, and give its costs with labels fixed."""
