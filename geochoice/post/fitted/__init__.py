"""What post-estimation may ask of a fitted choice model, and the models that answer."""
