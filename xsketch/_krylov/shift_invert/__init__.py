"""What runs on (A - sigma M)^-1 M share: usable shifts, and probes of the spectrum."""
