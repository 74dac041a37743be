"""The paper's Algorithm 1: the restart loop, its error estimate and its stopping test."""
