"""Several frames of one view as one: bursts, brackets, noise and spoilt frames."""
