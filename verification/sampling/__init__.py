"""Random contact problems, and a judge of their results that shares no code with the solver."""

MARK = "record: "  # begins the lines by which a worker reports
