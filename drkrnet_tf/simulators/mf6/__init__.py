"""The files of a MODFLOW 6 simulation, read by its own rules. Lines that need no change keep their bytes.

FloPy 3.11 does not read them as mf6 does. It gives K = 0 under `FACTOR 0`, which mf6 takes for no factor. Of two arrays
called K it takes the second, and mf6 the first. It also refuses legal files, such as one with a comment in cp1252.
"""
