"""`fit_motion`: the laws of motion of labelled bouts, by multiple shooting."""
