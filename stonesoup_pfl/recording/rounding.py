"""Numbers with few digits, so that learnt settings are easy to read and load again exactly."""
import numpy as np


def to_digits(value: float, digits: int = 3) -> float:
    """Round to this many significant digits."""
    return float(f'{value:.{digits}g}')


def chance_to_digits(chance: float) -> float:
    """Round a probability. Near 1, it is the complement that needs the digits."""
    if chance < 0.9:
        return to_digits(chance)
    return round(1 - to_digits(max(1 - chance, 1e-12), 2), 14)


def round_down(value: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten. A value up to 5% short of one reaches it."""
    power = 10.0**np.floor(np.log10(value * 1.05))
    factor = max(factor for factor in (1, 2, 5) if factor * power <= value * 1.051)
    return to_digits(factor * power, 1)
