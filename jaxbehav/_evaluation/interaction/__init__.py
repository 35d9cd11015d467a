"""`interaction_test`: real neighbours against made-up ones."""
