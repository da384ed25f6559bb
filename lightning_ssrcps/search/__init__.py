"""Which candidates are tested, in what order, and at what level. Nothing here knows a task by name."""
