"""Phrases that several objectives use to explain their error."""


def within(error: float) -> str:
    if error < 1e-9:
        return "the data's, to rounding"
    return f"within {100 * error:.3g}% of the data's"
