"""The audit file, which records each answer before it leaves the device."""
