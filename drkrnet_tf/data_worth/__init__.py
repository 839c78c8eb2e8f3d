"""What new readings would tell, and what old ones are worth: `design`."""
