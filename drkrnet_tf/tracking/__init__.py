"""Capture zones and travel times: `track`."""
