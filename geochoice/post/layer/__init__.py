"""A fit's results as columns of its layer, and as themes of a map."""
