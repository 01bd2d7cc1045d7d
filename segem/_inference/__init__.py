"""What both methods share: the model's E and M, mean field, fitting to marks, and constraints."""
