"""Running a model: settings, threads and results."""
