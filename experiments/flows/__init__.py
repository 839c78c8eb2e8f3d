"""KRnet against RealNVP, with matched numbers of weights, on distributions that are known exactly."""
