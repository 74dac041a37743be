"""The paper: processes, rank-1 updates, thick restart, the restart loop and its schedules."""
