"""`Tracks`, and what changes them: calibration, kinematics and labels. Arenas, and saved files."""
