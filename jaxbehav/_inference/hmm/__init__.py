"""Hidden states that are seen through distributions of measurements: a hidden Markov model."""
