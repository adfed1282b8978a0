"""Packages that bring an HDF5 of their own."""

import importlib
import os
import sys
from typing import Any


def import_apart(package: str, purpose: str) -> Any:
    """Import the package that a format needs, so that it calls its own HDF5.

    ``dolfinx.fem.petsc`` makes the HDF5 of DOLFINx global. A plain import then binds to that, and fails if the two
    versions differ.
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        message = f"Reading {purpose} files needs the package {package}. Install it with `pip install {package}`."
        raise ModuleNotFoundError(message, name=package) from error
    finally:
        sys.setdlopenflags(flags)
