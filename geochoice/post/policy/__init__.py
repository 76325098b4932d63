"""The effect of a policy that reaches some places from some period on."""
