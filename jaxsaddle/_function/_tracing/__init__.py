"""A user's function as a program, and the cache of what is compiled for it."""
