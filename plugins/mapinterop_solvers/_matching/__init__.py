"""Assignment and graph matching: pairwise models in which no two variables may take the same place."""
