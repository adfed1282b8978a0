"""What the safeguards have in common."""

from abc import abstractmethod

from mpi4py import MPI

from cn_dolfinx.terms.adapter import Adapter
from cn_dolfinx.terms.base import Term
from cn_dolfinx.terms.pullback import Pullback


class Safeguard(Term):
    """A term that is idle in nearly all solves. Methods are collective."""

    @property
    @abstractmethod
    def is_idle(self) -> bool:
        """See :class:`Adapter`."""

    @abstractmethod
    def forget(self) -> None:
        """Drop what is kept, as the mesh or the model may have changed."""

    def newton_adapter(self, guarded: Term) -> Adapter:
        """For our solvers."""
        return _SafeguardAdapter(self)


class _SafeguardAdapter(Adapter):
    term: Safeguard

    @property
    def is_idle(self) -> bool:
        return self.term.is_idle

    def pullback(self, comm: MPI.Comm) -> Pullback:
        return Pullback(comm)
