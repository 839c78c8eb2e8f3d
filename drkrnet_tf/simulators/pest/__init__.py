"""A PEST control file as both the problem and its simulator.

pyEMU reads only dense binary ensembles here. In release 1.4, its other readers would change answers in silence: they
stop at an empty section, give a blank `obsval` the value 1e10, drop small covariances from a text file, and lose their
place after a semi-fixed number. Its templates keep as few as four digits.
"""
