"""A stream with no look-ahead: a network predicts the phase gradient, and one step integrates it."""
