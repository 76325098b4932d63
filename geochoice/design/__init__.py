"""Formulas, frames and graphs to checked, aligned arrays.

``choice.py`` is the way in: it joins a formula's columns with ``weights.py``, whose graphs ``graphs.py`` aligns.
``multinomial/`` and ``panel/`` do the same for their shapes of data. ``rows.py`` and ``held_out.py`` serve rows
that come later or are held out, and ``changes.py`` and ``variable.py`` the changes whose impacts are reported.
"""
