"""The samplers. `route.py` lists them, and picks one."""
