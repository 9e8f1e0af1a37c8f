"""Local search for weighted independent sets, and so for cliques, vertex covers, auctions and other packings."""
