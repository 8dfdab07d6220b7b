"""Vectors of three numbers, as tuples, which compiled code keeps in registers.

In two dimensions, every third entry is zero.
"""
from .jit import Array, scalar

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]  # by rows

ZERO = 0.0, 0.0, 0.0
IDENTITY = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


@scalar
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@scalar
def plus(a: Vector, scale: float, b: Vector) -> Vector:
    """a + scale b. With `ZERO` for a, it scales b."""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@scalar
def affine(origin: Vector, matrix: Matrix, a: Vector) -> Vector:
    """origin + matrix a."""
    return (origin[0] + dot(matrix[0], a), origin[1] + dot(matrix[1], a),
            origin[2] + dot(matrix[2], a))


@scalar
def row_times(a: Vector, matrix: Matrix) -> Vector:
    """a' matrix."""
    return plus(plus(plus(ZERO, a[0], matrix[0]), a[1], matrix[1]), a[2], matrix[2])


@scalar
def plus_outer(matrix: Matrix, a: Vector, b: Vector) -> Matrix:
    """matrix + a b'."""
    return plus(matrix[0], a[0], b), plus(matrix[1], a[1], b), plus(matrix[2], a[2], b)


@scalar
def as_vector(values: Array) -> Vector:
    """The first three of the values, or both of two and a zero."""
    return values[0], values[1], (values[2] if len(values) > 2 else 0.0)


@scalar
def as_matrix(rows: Array) -> Matrix:
    return as_vector(rows[0]), as_vector(rows[1]), (as_vector(rows[2]) if len(rows) > 2 else ZERO)
