"""Builds an emulator in place of the banks."""
