"""Error bars of a fit: its covariance, and its profile-likelihood intervals."""
