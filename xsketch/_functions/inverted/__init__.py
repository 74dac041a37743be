"""Every family by solves: restarted runs on (M^-1 A - sigma)^-1, with one shift for each run."""
