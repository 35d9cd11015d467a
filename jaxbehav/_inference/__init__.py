"""`fit` and `decode`, the protocol `Method`, and a folder for each method of inference."""
