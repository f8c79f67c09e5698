"""The marginal covariance of the sites, `S = sigma_w² H(phi) + diag(noise)`, in several forms."""
