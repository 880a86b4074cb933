"""The steppers of SODEs."""
