"""What posterior means need from the builder, besides their bank."""
