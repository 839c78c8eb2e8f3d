"""A result's maps for other programs: `export`."""
