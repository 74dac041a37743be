"""Each f: its integral or its equation, its error function, and its derivatives."""
