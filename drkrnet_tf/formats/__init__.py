"""Users' files in the formats that they come in: tables, grids, units and dates."""
