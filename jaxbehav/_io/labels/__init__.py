"""Labels from files: BORIS, tables of bouts, logs of events, and a label for each frame."""
