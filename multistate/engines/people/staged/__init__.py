"""People who are kept between calls: for events, results by group, and runs in stages."""
