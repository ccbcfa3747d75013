"""The widths, times and coverage of emulators."""
