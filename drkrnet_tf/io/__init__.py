"""Users' files: problem files, tables and grids."""
