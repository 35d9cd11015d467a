"""What `analyze` does: the states, the design, the variables, their tests and the claims."""
