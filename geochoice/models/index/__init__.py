"""Models of one latent index: a family, components and a method."""
