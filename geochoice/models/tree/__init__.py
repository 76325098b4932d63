"""The sequential probit: a latent index for each split of a tree of classes."""
