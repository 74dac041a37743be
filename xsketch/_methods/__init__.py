"""The method objects, and the schedules that turn them into a plan for each cycle."""
