"""The gradients of Re <g, f(tA) b>, from runs of the engine on A and on its transpose."""
