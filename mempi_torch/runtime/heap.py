"""Keeping the C allocator from handing a sweep's temporaries back to the system after every step."""

from functools import cache


@cache
def keep_freed_memory() -> None:
    """Allocate one large block and free it, untouched.

    glibc then serves blocks up to that size from its heap, and keeps twice that size when they are freed
    (mallopt(3), M_MMAP_THRESHOLD; 32 MiB is the most that counts). Otherwise every temporary of about a
    megabyte is faulted in page by page, which takes longer than the arithmetic. Elsewhere this does nothing.
    """
    bytes(31 * 2**20)
