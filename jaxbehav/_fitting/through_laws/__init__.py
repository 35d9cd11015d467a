"""`fit` with likelihood="motion": the laws by Fisher scoring, and the terms by EM."""
