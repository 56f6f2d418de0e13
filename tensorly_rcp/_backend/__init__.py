"""Backend detection, compilation, and the operations that TensorLy lacks.

No other folder names torch or JAX. Neither is imported until the caller uses it.
"""

from .active import Array, backend_for, native_backend, quiet_products, use
from .arrays import (
    adopt,
    broadcast,
    cast,
    contiguous,
    dtype_name,
    flat_nonzero,
    gather,
    is_complex,
    largest,
    moved,
    on_host,
    reshapable,
    squared_norm,
    storage_order,
    to_floats,
    to_host,
    updatable,
    updatable_zeros,
)
from .compilation import against_rows, as_stored, compiled, compiles, repeat, traceable
from .devices import Placement
from .sparse import Entries, most_chunks, native_entries, sparse_product, take_rows
from .threads import borrowed_threads, in_parallel
