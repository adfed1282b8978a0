"""A field of the contact, which tells the pictures of the obstacles."""

from dolfinx import fem

from cn_dolfinx.obstacles.shapes import Obstacle


class BoundaryField(fem.Function):
    """A Function like any other. Pictures, animations and series of it show its ``obstacles``."""

    def __init__(self, V: fem.FunctionSpace, name: str, obstacles: tuple[Obstacle, ...]) -> None:
        super().__init__(V, name=name)
        self.obstacles = obstacles
