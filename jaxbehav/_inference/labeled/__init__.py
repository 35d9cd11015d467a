"""States that were observed: in every frame, or with gaps in which switches were missed."""
