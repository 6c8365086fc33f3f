"""What branches and events make of an instant."""
