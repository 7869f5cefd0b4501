"""Sparse matrix products on a fixed set of a table's entries."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

# Above this share of the table, a dense product is the faster.
_DENSE_FILL = 0.4


class Entries:
    """A sparsity pattern: ascending flat indices `places` into a table, one for each value."""

    def __init__(self, places: Tensor, shape: tuple[int, int]) -> None:
        self.places, self.shape, self.columns = places, shape, places % shape[1]
        firsts = torch.arange(shape[0] + 1, device=places.device) * shape[1]
        self._offsets = torch.searchsorted(places, firsts)
        self._masks: dict[torch.dtype, Tensor] = {}

    def _is_dense(self, x: Tensor, axes: int) -> bool:
        full = len(self.places) > _DENSE_FILL * self.shape[0] * self.shape[1]
        return full or x.dim() > axes or x.requires_grad

    def _sparse(self, values: Tensor) -> Tensor:
        with warnings.catch_warnings(action="ignore"):  # Sparse tensors call themselves beta.
            return torch.sparse_csr_tensor(
                self._offsets, self.columns, values, self.shape, check_invariants=False
            )

    def table(self, values: Tensor) -> Tensor:
        """Scatter `values` into a dense table, with 0 at all other entries."""
        table = values.new_zeros(*values.shape[:-1], self.shape[0] * self.shape[1])
        return torch.unflatten(
            table.scatter_(-1, self.places.expand_as(values), values), -1, self.shape
        )

    def of(self, table: Tensor) -> Tensor:
        """Gather these entries from a dense table."""
        if table.dim() == 2:
            return table.take(self.places)
        return table.flatten(-2).index_select(-1, self.places)

    def times(self, values: Tensor, matrix: Tensor) -> Tensor:
        """`table(values) @ matrix`."""
        if self._is_dense(values, 1):
            return self.table(values) @ matrix
        if values.dtype != torch.float32:
            return self._sparse(values) @ matrix
        # A weighted sum of a matrix's rows is what an embedding bag is, and torch's fastest form.
        bag: dict[str, Any] = {"per_sample_weights": values, "include_last_offset": True}
        return embedding_bag(self.columns, matrix, self._offsets, mode="sum", **bag)

    def of_product(self, left: Tensor, matrix: Tensor) -> Tensor:
        """`of(left @ matrix.T)`, the adjoint of `times`."""
        if self._is_dense(left, 2):
            return self.of(left @ matrix.T)
        if left.dtype not in self._masks:
            self._masks[left.dtype] = self._sparse(left.new_zeros(len(self.places)))
        sampled: Tensor = torch.sparse.sampled_addmm(
            self._masks[left.dtype], left, matrix.T, beta=0
        )
        return sampled.values()
