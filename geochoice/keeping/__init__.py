"""Fits in files, and fits on other layers.

``files.py`` saves and loads. It takes a fit's record from ``kinds/``, which ``archive.py`` writes, and has
``trust.py`` check the formula of one that is read. ``applied/`` lays a fit's parameters over another layer.
"""
