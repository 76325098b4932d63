"""A formula and a frame to columns.

``evaluate.py`` runs one pass, in which a frame goes one way:

1. ``syntax.py`` turns the text into terms, and ``factors.py`` finds the factors of each side and their columns.
2. ``columns.py`` takes those columns from the frame and checks them.
3. ``factors.py`` evaluates each factor once (``expressions.py``), and learns its columns' types
   (``column_types.py``), its transforms' state and whether it depends on other rows (``dependence.py``).
4. ``response.py`` makes the left side's factor an outcome. ``regressors.py`` makes the right side's a matrix
   (``coding.py``, ``smooth.py``).

Other rows take the same steps, with what was learned. All of that is plain data, but for the user's own
functions (``context.py``).
"""
