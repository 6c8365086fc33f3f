"""The kernel that takes an outbreak through its timeline, and the jobs that call it."""
