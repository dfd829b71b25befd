"""The solvers' inner loops. Nothing here is trusted.

No index or count is ever derived from a real number, so a NaN can spoil a result but not the memory. Importing one
kernel imports all, so that they are compiled in one go.
"""

from nnverify.kernels import crown, lanczos  # noqa: F401
from nnverify.solvers.kernels import gates, lines, sweeps  # noqa: F401
