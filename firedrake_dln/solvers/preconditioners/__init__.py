"""The default preconditioners, one to a file. ``structure.py`` chooses them for the fields of an equation."""
