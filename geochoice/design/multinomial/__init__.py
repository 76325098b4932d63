"""The design of a multinomial logit."""
