"""States that are seen only through the laws of motion: a switching Kalman filter."""
