"""The paper's theory as functions: local coherence, the error bound and sample complexity."""

from ..sampling.coherence import Coherence, coherence_bound, local_coherence
from .guarantee import best_k_term_error, error_bound
from .recovery import readings_needed

__all__ = [
    "Coherence",
    "best_k_term_error",
    "coherence_bound",
    "error_bound",
    "local_coherence",
    "readings_needed",
]
