"""Where draws come from: streams of standard normal draws, and searches for what they would miss."""
