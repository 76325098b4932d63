"""The public model functions: thin wiring of design, estimator and result."""
