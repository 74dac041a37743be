"""exp, cos, sin and the phi functions: solutions of linear differential equations."""
