"""The penalised regression that all the methods share: design, optimiser and posterior."""
