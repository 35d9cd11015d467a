"""Hidden states that are seen through the laws of motion: a switching Kalman filter."""
