"""The method objects, and the schedules that turn them into one recipe for each cycle."""
