"""The processes that extend an Arnoldi-like decomposition."""
