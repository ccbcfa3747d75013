"""Models: batch functions of parameters and standard draws that bound their own error."""
