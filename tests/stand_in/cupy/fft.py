"""array-api-compat imports this module; xsketch uses nothing from it."""
