"""The benchmark of Aristoff and Bangerth (SIAM Review 65(4), 2023), through the public API alone."""
