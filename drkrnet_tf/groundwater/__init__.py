"""The built-in flow: its mesh, linear solver and sensors."""
