"""`fit_tumble`: the paper's bacterium, whose tumbles are too short to be seen."""
