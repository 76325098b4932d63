"""Standard errors other than the likelihood's own."""
