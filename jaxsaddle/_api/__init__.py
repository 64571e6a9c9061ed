"""The functions that users call: each checks its input, and runs its compiled half."""
